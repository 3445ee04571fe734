"""All that rewire remembers about a module once a reload has looked at it."""

from __future__ import annotations

import zlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from types import CodeType, FrameType, FunctionType
from typing import Any
from weakref import WeakSet, ref

from rewire._bytecode import shapes
from rewire._bytecode.definitions import MODULE, Definition
from rewire._diff.source import Outline
from rewire._loading.instrument import Rewriter, flagged_types
from rewire._loading.recording import is_set
from rewire._loading.registry import LoadedModule
from rewire._model import recursion
from rewire._model.events import Event
from rewire._runtime.dispatcher import Dispatcher
from rewire._runtime.gate import GATE
from rewire._runtime.members import Member
from rewire._runtime.record import Record

# An outline takes some thirty times the memory of its text, so only the latest ones are kept.
_SOURCE_BYTES_KEPT = 2_500_000
_FEWEST_KEPT = 4
_outlines: OrderedDict[ref[History], Outline] = OrderedDict()


@dataclass
class Version:
    """The code of one type that reads one flag."""

    type: str
    packed_source: bytes
    codes: list[ref[CodeType]] = field(default_factory=list)
    permanent: bool = False  # imported code is not tracked, so it may live on unseen
    # The globals that edits have rebound since, with the values that were plain data.
    old_values: dict[str, Any] = field(default_factory=dict)

    @property
    def source(self) -> bytes:
        return zlib.decompress(self.packed_source)


class History:
    """The versions, flags and dispatchers of one module."""

    def __init__(self, module: LoadedModule, switch: Callable[..., Any]) -> None:
        self.module = module
        self.namespace = module.namespace
        self.descriptors: list[str] | None = None  # of the current source, in tree order
        self.emit: Callable[[Event], None] | None = None
        self.declined: set[Any] = set()  # loops that were found unable to switch to this version
        self.analyses: dict[Any, Any] = {}  # of running code. They hold it, so a save drops them
        self.stays = False  # the script has ended, and runs its edited lines itself
        self.reported: set[Any] = set()
        self.kept_results: list[Any] = []  # of statements that a rejected batch has run
        self.functions: WeakSet[FunctionType] = WeakSet()  # all that a search ever found
        self.dispatchers: dict[str, Dispatcher] = {}
        self._next_number = 0
        self._switch = partial(switch, self)
        self._forwarding_flags: dict[str, str] = {}
        self._latest: tuple[bytes, ref[Outline]] | None = None  # with its packed source
        outline = self.outline
        self.record = Record(module, outline)
        root = outline.root
        self._imported_descriptors = [each.descriptor for each in root.walk()]
        self.flags = dict(zip(flagged_types(root), module.flags, strict=True))
        self.versions = {
            flag: Version(name, module.packed_source, permanent=True)
            for name, flag in self.flags.items()
        }
        for held in module.lambdas:
            if code := held():
                self.track(code)
        outside_comprehensions = set(map(id, root.code.co_consts))
        for definition in root.children:
            if definition.is_lambda and id(definition.code) in outside_comprehensions:
                self.dispatcher(MODULE).member(definition.descriptor).all_codes_known = True

    @property
    def outline(self) -> Outline:
        packed, descriptors = self.module.packed_source, self.descriptors
        latest = self._latest
        outline = latest[1]() if latest and latest[0] is packed else None
        if outline is None:
            outline = Outline(zlib.decompress(packed), self.module.filename, has_compiled=True)
            for definition, name in zip(outline.root.walk(), descriptors or (), strict=False):
                definition.descriptor = name
        recursion.make_room(outline.depth)
        self.remember(outline, packed)
        return outline

    def current(self) -> tuple[Outline, dict[str, str]]:
        """Return the outline and flags of one version, even while a thread commits the next."""
        while True:
            flags = self.flags
            outline = self.outline
            if flags is self.flags:
                return outline, flags

    def remember(self, outline: Outline, packed_source: bytes) -> None:
        """Serve this outline for a source, for as long as anything holds it."""
        self._latest = packed_source, ref(outline)
        is_new = _outlines.pop(ref(self), None) is not outline
        _outlines[ref(self)] = outline
        if is_new:
            _forget_oldest_outlines()

    def dispatcher(self, type_name: str) -> Dispatcher:
        if type_name not in self.dispatchers:
            self.dispatchers[type_name] = Dispatcher(type_name, self.namespace, self._switch)
        return self.dispatchers[type_name]

    def member_of(self, code: CodeType) -> Member | None:
        label = shapes.label(code)
        version = self.versions.get(label[0]) if label else None
        return self.dispatcher(version.type).member(label[1]) if label and version else None

    def retired_descriptors(self) -> set[str]:
        members = (name for each in self.dispatchers.values() for name in each.members)
        return {*members, *self.dispatchers}

    def new_flag(self, type_name: str, packed_source: bytes) -> str:
        stem = self.module.flags[0].removesuffix("0__")
        # The names of dead flags are used again, because from 3.12 a name is never freed.
        names = (f"{stem}{number}__" for number in count(self._next_number))
        flag = next(name for name in names if name not in self.versions)
        self._next_number = int(flag.removeprefix(stem).rstrip("_")) + 1
        self.versions[flag] = Version(type_name, packed_source)
        return flag

    def forwarding_flag(self, type_name: str) -> str:
        """Return a flag that is always set, for code that has no body to fall through to."""
        if type_name not in self._forwarding_flags:
            flag = self._forwarding_flags[type_name] = self.new_flag(type_name, b"")
            self.versions[flag].permanent = True
            self.namespace[flag] = self.dispatcher(type_name)
        return self._forwarding_flags[type_name]

    def track(self, code: CodeType, container: CodeType | None = None) -> None:
        """Watch rewritten code, and the code in it, so as to know when nothing uses it."""
        if GATE.arms_new_code:
            GATE.arm(code)
        if member := self.member_of(code):
            version = self.versions[code.co_names[-1]]
            member.track(code, container)
            if version.permanent:
                member.all_codes_known |= bool(version.packed_source)
            else:
                version.codes.append(ref(code))
        for child in shapes.nested(code):
            self.track(child, code)

    def outdated_codes(self) -> list[CodeType]:
        """List the code of the module's functions that is alive and has been replaced."""
        members = [each for d in self.dispatchers.values() for each in d.members.values()]
        codes = (code for member in members for code in member.codes())
        return [code for code in codes if is_set(self.namespace, code.co_names[-1])]

    def forget_dead_versions(self) -> None:
        defined = set(self.descriptors or self._imported_descriptors)
        for dispatcher in self.dispatchers.values():
            for descriptor, member in list(dispatcher.members.items()):
                member.drop_spent_executors()
                if descriptor not in defined and not member.staged:
                    if not member.users():
                        member.executors = []
                    if member.is_forgotten:
                        del dispatcher.members[descriptor]
        self._next_number = 0
        current = set(self.flags.values())
        for flag, version in list(self.versions.items()):
            alive = {id(code): held for held in version.codes if (code := held()) is not None}
            version.codes = list(alive.values())
            if not (alive or version.permanent or flag in current):
                del self.versions[flag]
                self.namespace.pop(flag, None)


def _forget_oldest_outlines() -> None:
    size = 0
    for newer, (history, outline) in enumerate(reversed(list(_outlines.items()))):
        size += len(outline.data)
        if history() is None or (newer >= _FEWEST_KEPT and size > _SOURCE_BYTES_KEPT):
            _outlines.pop(history, None)


def module_in(frame: FrameType) -> LoadedModule | None:
    """Return the watched module whose rewritten code a frame runs."""
    label = shapes.label(frame.f_code)
    module = frame.f_globals.get(shapes.hidden_global(label[0])) if label else None
    return module if type(module) is LoadedModule and module.namespace is frame.f_globals else None


def history_in(frame: FrameType) -> History | None:
    """Return the history of a frame's module, if it has one that knows the frame's source."""
    module = module_in(frame)
    history: History | None = module and module.history  # type: ignore[assignment]
    version = history.versions.get(frame.f_code.co_names[-1]) if history else None
    return history if version and version.packed_source else None


class Build(Rewriter):
    """The rewritten code of one version of a module, made as it is asked for."""

    recording = "reload_recording"

    def __init__(self, history: History, outline: Outline, flags: dict[str, str]) -> None:
        super().__init__(outline.root, flags, outline.data, history.module.rewriting)
        self.history = history
        self.outline = outline
        self.flags = flags

    def rewritten(self, code: CodeType) -> CodeType:
        definition = self._definitions[id(code)]
        if definition.kind == "function":
            owner = definition.type.descriptor
            member = self.history.dispatcher(owner).member(definition.descriptor)
            staged = [member.staged[1]] if member.staged and member.staged[1] else []
            for executor in staged + member.executors[:1]:
                if executor.flag == self.flags[owner]:
                    return executor.code
        result = super().rewritten(code)
        self.history.track(result)
        return result

    def complete_code(self, definition: Definition) -> CodeType:
        """Return a definition's code in the form that can run, and be rewritten."""
        code = self.outline.complete_code(definition)
        if id(code) not in self._definitions:
            complete = self.outline.complete_code
            self._definitions |= {id(complete(each)): each for each in definition.walk()}
        return code

    def counterpart(self, code: CodeType) -> CodeType:
        """Return the rewritten code for a definition that was compiled apart from its module."""
        definition = self.outline.definition_like(code)
        return self.rewritten(self.complete_code(definition)) if definition else code
