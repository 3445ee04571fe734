"""Makes the pickles that load our plugins into a scheduler or a worker."""

from __future__ import annotations

import os
import pickle

import rewire

NAME = "rewire"
"""Of both plugins, and of the topic under which they log events."""

_PACKAGE_PARENT = os.path.dirname(os.path.dirname(os.path.abspath(rewire.__file__)))

# A pickle by reference would not do: rewire must set up its own imports first, and an error in
# loading a plugin ends a worker that is starting.
_LOAD = """\
import sys
try:
    try:
        import rewire._own_imports
    except ImportError:  # on a shared disk, the sender's installation will do
        from importlib.util import find_spec

        if not find_spec("bytecode"):
            raise
        sys.path.append(package_parent)
        try:
            import rewire._own_imports
        finally:
            sys.path.remove(package_parent)
    rewire._own_imports.install()
    from rewire._integrations.dask import nodes
    plugin = getattr(nodes, class_name)()
except Exception as error:
    if class_name == "Relay":
        raise
    from distributed import WorkerPlugin

    class Absent(WorkerPlugin):
        reason = repr(error)

        async def setup(self, worker):
            await worker.scheduler.rewire_excuse(address=worker.address, reason=self.reason)

    plugin = Absent()
"""


class _Loads:
    """Pickles as an expression that gives the plugin."""

    def __init__(self, class_name: str) -> None:
        self._names = {"class_name": class_name, "package_parent": _PACKAGE_PARENT, "load": _LOAD}

    def __reduce__(self) -> tuple[object, ...]:
        return eval, ("exec(load, globals()) or plugin", self._names)


def pickled_plugin(class_name: str) -> bytes:
    """Return the pickle for a class in `nodes`."""
    return pickle.dumps(_Loads(class_name))
