"""Defines the hooks of a plugin."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from types import CodeType

    from rewire._extension.class_adapters import ClassAdapter
    from rewire._extension.edit import Edit
    from rewire._extension.host import Host
    from rewire._model.events import Reload


class Plugin:
    """Brings up to date what a library has derived from the old code.

    Subclass it and override what you need. rewire makes one instance in every process, with no
    arguments. `begin` and `finish` run in the thread of the reload, which already calls the new
    code while the others go on with the old.

    If a hook raises, the log names the plugin and the edit goes on without it: the hook's
    `on_rollback` callbacks run, and its stores, `on_commit` callbacks and notes are dropped. A
    plugin whose `begin` raised, or that the batch itself loaded, gets no `finish` for that batch.

    A plugin may wait for the import of its library. One that was imported before rewire counts as
    imported at the start. One that is itself watched, or is not loaded from source, is noticed only
    at the next reload, and then only plugins without `activate` are loaded for it.
    """

    __module__ = "rewire"

    def activate(self, host: Host) -> None:
        """Set up, as the plugin is loaded. To raise is to say that the library is unsupported.

        The plugin is then dropped, and its patches are undone.
        """

    def class_adapters(self) -> Iterable[ClassAdapter]:
        """Return adapters for the classes that the library builds. A batch asks at most once."""
        return ()

    def keep_plain(self, code: CodeType) -> bool:
        """Tell whether a function is to keep the compiler's own instructions, with no prologue.

        It is asked of each function of a watched module, as that is rewritten. An edit replaces the
        `__code__` of such a function, which reaches neither a running loop nor a closure that
        rewire cannot find. A plugin with this hook turns off the cache of rewritten code.
        """
        return False

    def begin(self, edit: Edit) -> None:
        """Act on a batch that has compiled, before any of its statements runs."""

    def finish(self, edit: Edit) -> None:
        """Act after the batch's statements have run, while other threads still call old code.

        Registries are rebuilt by now. Functions show their new signatures and docstrings, but their
        `__code__` is not final yet.
        """

    def hear(self, reload: Reload) -> None:
        """Act on a batch that has landed, or that was refused: see `reload.failure`."""

    def close(self) -> None:
        """Clean up, as rewire is stopped or the program ends."""
