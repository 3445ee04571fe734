"""Offers a plugin what it needs outside a batch: patches, imports, registries and the log."""

from __future__ import annotations

import sys
from functools import partial, wraps

from rewire._extension import on_meeting
from rewire._model.deputies import acting_ident
from rewire._model.log_wrappers import log_wrappers
from rewire._runtime import error_judges, thread_calls

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from types import CodeType, FrameType
    from typing import Any, Literal

    from rewire._extension import Plugins
    from rewire._extension.plugin import Plugin
    from rewire._extension.registries.recorder import Recorder
    from rewire._extension.registries.registry import Registry
    from rewire._extension.request_gate import RequestGate

_ABSENT = object()
_permanent_patches: dict[tuple[type, int, str], object] = {}  # the value keeps the holder's id


class Host:
    """Connects one plugin to the running program. It is valid until the plugin is closed."""

    def __init__(self, plugins: Plugins, plugin: Plugin) -> None:
        self._plugins = plugins
        self._plugin = plugin
        self._entries: list[tuple[list[Any], object]] = []  # what it has put in the core's lists
        self._patches: list[tuple[object, str, object, object]] = []

    def when_imported(self, name: str, callback: Callable[[Any], object]) -> None:
        """Call back with a module, now or as soon as the program has imported it."""

        def guarded(library: Any) -> None:
            try:
                if any(each is self._plugin for each in self._plugins.active):
                    callback(library)
            except (Exception, SystemExit) as error:
                self._plugins.report(type(self._plugin).__name__, on_meeting(library), error)

        self._plugins.when_imported(name, guarded)

    def patch(self, holder: object, name: str, value: object, *, permanent: bool = False) -> None:
        """Set an attribute of a class or module until the plugin is closed.

        A `permanent` patch stays, as rewritten functions do, and no later session repeats it.
        """
        key, original = (type(self._plugin), id(holder), name), vars(holder).get(name, _ABSENT)
        if permanent and key in _permanent_patches:
            return
        setattr(holder, name, value)
        if permanent:
            _permanent_patches[key] = holder
        else:
            self._patches.append((holder, name, original, value))

    def wrap(
        self, holder: object, name: str, around: Callable[..., Any], *, permanent: bool = False
    ) -> None:
        """Patch a function or method, so that calls go to `around(original, *args, **kwargs)`.

        It lasts as long as a `patch` does.
        """
        original = getattr(holder, name)

        @wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            return around(original, *args, **kwargs)

        self.patch(holder, name, wrapper, permanent=permanent)

    def record(
        self,
        cls: type,
        registry: Registry,
        methods: Iterable[str] = (),
        *,
        decorators: Iterable[str] = (),
    ) -> None:
        """Record what the program registers on a class's instances, so that edits can redo it.

        `methods` return nothing, and `decorators` their one argument. Absent names are skipped.
        The constructor is recorded too, and the instances need a `__dict__`.
        """
        self._recorder.record(self, cls, registry, methods, decorators)

    def register(self, owner: object, function: Callable[..., object], *args: object) -> None:
        """Call `function(owner, *args)` as if it were a recorded method of the owner."""
        self._recorder.call(owner, function, args, {})

    def owners(self, cls: type) -> list[Any]:
        """Return the living instances of a recorded class."""
        return [each.owner for each in list(self._recorder.all) if isinstance(each.owner, cls)]

    def bind_to_thread(
        self, owns: Callable[[object], bool], post: Callable[[Callable[[], None]], object]
    ) -> None:
        """Run each statement that uses an object which `owns` accepts in the importing thread.

        `post(call)` is to hand a function to the library's event loop, from any thread. That
        loop also lets go of such globals when a save drops them.
        """
        self._enter(thread_calls.thread_bound, (owns, post))

    def judge_errors(self, judge: Callable[[FrameType], bool | None]) -> None:
        """Tell rescue what becomes of errors, where the source of the calls does not show it.

        `judge(frame)` is asked of each frame that an error would reach, from the inside out. It
        returns True if that ends the program, False if the program goes on, and else None.
        """
        self._enter(error_judges.judges, partial(self._plugins.call, self._plugin, judge))

    def on_switch(
        self,
        leaving: Callable[[FrameType, int | None], object],
        arrived: Callable[[FrameType, FrameType], object],
    ) -> None:
        """Hear of a running call that takes an edit, in its thread, as a debugger must.

        `leaving` gets the old frame, and the line that it has begun and the new one will begin
        again. `arrived` gets both frames.
        """
        from rewire._runtime import debuggers

        def follower(old: FrameType, line: int | None) -> Callable[[FrameType], object]:
            self._plugins.call(self._plugin, leaving, old, line)
            return partial(self._plugins.call, self._plugin, arrived, old)

        self._enter(debuggers.followers, follower)

    def keep_arguments(
        self,
        instance: object,
        is_heavy: Callable[[Any], bool],
        is_interchangeable: Callable[[Any], bool] = lambda argument: False,
    ) -> None:
        """From a patch that constructors call: keep their arguments for `ConstructorEdit.assign`.

        Heavy ones are held weakly. A copy of an instance has run no constructor. It gets those on
        which all instances agree, and the latest of an interchangeable one, such as a seed.
        """
        from rewire._extension import arguments

        arguments.keep(instance, is_heavy, is_interchangeable)

    def request_gate(self) -> RequestGate:
        """Return the gate that keeps requests and edits apart. Ask for it in `activate`."""
        from rewire._extension.request_gate import GateKeeper

        return self._plugins.service(GateKeeper).gate

    def vouch_for(self, *modules: str) -> None:
        """Say that all which these packages or modules derive from code follows, or is named.

        An edit that any other library has had a hand in restarts a server.
        """
        from rewire._model import libraries

        for module in modules:
            if not self._plugins.is_too_old(module):
                self._enter(libraries.followed, module)

    def replace_reloader(self, server: str, also_watch: Iterable[str] = ()) -> None:
        """Take over from a server's own reloader, which the caller switches off.

        Call it before the server binds its port: the first call may start the command again.
        `also_watch` are paths and globs of other files whose changes restart the server.
        """
        self._plugins.server.replace_reloader(server, also_watch)

    def server_listens(
        self, descriptors: Iterable[int], drain: Callable[[], object] | None = None
    ) -> bool:
        """Keep these sockets open through restarts, and tell whether there may be any restart.

        `drain` is called before the server gets SIGTERM, and is to let its requests finish.
        """
        self._plugins.server.listening(list(descriptors), drain)
        return self._plugins.server.may_restart

    def server_has_started(self) -> None:
        """Say that the functions which have run so far were part of the server's start."""
        self._plugins.server.started()

    @property
    def is_reloading(self) -> bool:
        """Whether the calling thread is applying a batch."""
        return acting_ident() in self._plugins.batches

    def undo_if_rejected(self, callback: Callable[..., object], *args: object) -> None:
        """From a patch: call back if the batch that the calling thread is applying does not land.

        Nothing is undone for a module that the batch imported in full, since that stays imported.
        """
        if batch := self._plugins.batches.get(acting_ident()):
            module = _module_being_imported()

            def undo() -> None:
                if module not in sys.modules:
                    self._plugins.call(self._plugin, callback, *args)

            batch.transaction.journal.on_rollback(undo)

    def log(self, text: str, level: Literal["detail", "info", "warning", "error"] = "info") -> None:
        """Write a line in rewire's log."""
        self._plugins.notice(level, text)

    def wrap_log(self, around: Callable[[Callable[[], None], str, str], object]) -> None:
        """Have each entry of the log go to `around(write, text, level)`, in any thread.

        `write()` puts it on standard error, unless it has gone to a file, and may be called later.
        `text` is plain.
        """

        def guarded(write: Callable[[], None], text: str, level: str) -> None:
            unwritten = [write]
            try:
                around(lambda: unwritten.pop()() if unwritten else None, text, level)
            except (Exception, SystemExit) as error:
                log_wrappers.remove(guarded)  # or the report of its fault would fail too
                if unwritten:
                    unwritten.pop()()
                self._plugins.report(type(self._plugin).__name__, "in showing the log", error)

        self._enter(log_wrappers, guarded)

    def watch(self, folder: str) -> None:
        """Watch what is imported from a folder from now on, except installed packages."""
        from rewire._model.settings import Settings

        self._plugins.watch_also(Settings(default_folders=(folder,)))

    def bytecode_reader(self) -> Callable[[CodeType], CodeType]:
        """For a library that traces bytecode: return a function to pass each code object through.

        It gives the code in a form that can be traced. Edits of that code's file then take care to
        leave every function in such a form. The price is that rewire no longer records which
        functions a top-level statement calls, and that `Edit.outdates` takes any change as a cause.
        """
        from rewire._extension.bytecode_readers import BytecodeReaders

        return self._plugins.service(BytecodeReaders).readable

    @property
    def _recorder(self) -> Recorder:
        from rewire._extension.registries.recorder import Recorder

        return self._plugins.service(Recorder)

    def _enter(self, entries: list[Any], entry: object) -> None:
        self._entries.append((entries, entry))
        entries.append(entry)

    def _undo_patches(self) -> None:
        while self._entries:
            entries, entry = self._entries.pop()
            if entry in entries:  # two plugins may have put in the same, and each takes out one
                entries.remove(entry)
        while self._patches:
            holder, name, original, ours = self._patches.pop()
            if vars(holder).get(name) is not ours:  # someone else has wrapped it in turn
                continue
            if original is _ABSENT:
                delattr(holder, name)
            else:
                setattr(holder, name, original)


def _module_being_imported() -> str | None:
    """Name the module whose import the reload has caused, if the caller is inside one."""
    frame: FrameType | None = sys._getframe()
    while frame and not str(frame.f_globals.get("__name__")).startswith("rewire._apply."):
        caller = frame.f_back
        if frame.f_code.co_name == "<module>" and caller:
            if caller.f_code.co_filename.startswith("<frozen importlib"):
                return frame.f_globals.get("__name__")
        frame = caller
    return None
