"""Edit a running Python program, save, and it goes on with the new code and all its state."""

from rewire._model.errors import NoSuchMethodError

__all__ = [
    "Edit",
    "NoSuchMethodError",
    "Plugin",
    "load_ipython_extension",
    "on_change",
    "on_reload",
    "reload",
    "retry",
    "unload_ipython_extension",
    "watch",
]
__version__ = "0.1.0"

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._api import (
        load_ipython_extension,
        on_change,
        on_reload,
        reload,
        retry,
        unload_ipython_extension,
        watch,
    )
    from rewire.extension import Edit, Plugin
else:

    def __getattr__(name):
        # `rewire run` imports this file on every start, and most programs never use the library.
        if name not in __all__:
            raise AttributeError(f"module 'rewire' has no attribute {name!r}")
        if name in ("Edit", "Plugin"):
            from rewire import extension

            return getattr(extension, name)
        from rewire import _api

        return getattr(_api, name)

    def __dir__():
        return sorted({*globals(), *__all__})
