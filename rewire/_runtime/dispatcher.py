"""The generated `__execute__` of a type, and the object that a set flag holds."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from types import CellType, CodeType
from typing import Any
from weakref import ref

from rewire._bytecode import shapes
from rewire._bytecode.rewrite import Site
from rewire._loading.recording import note_call
from rewire._runtime.gate import Handover
from rewire._runtime.members import Member, Stage


def dispatcher_source(type_name: str, version: int, descriptors: Iterable[str]) -> str:
    title = f"Dispatcher of {type_name}, version {version}."
    lines = [
        "def __execute__(descriptor, cells, arguments):",
        f"    {title!r}",
        "    caller = getframe(1).f_code",
        "    args, kwargs = spread(caller, arguments)",
    ]
    for number, descriptor in enumerate(descriptors):
        lines.append(f"    if descriptor == {descriptor!r}:")
        lines.append(f"        return executor_{number}(caller, cells, args)(*args, **kwargs)")
    lines.append("    return unknown(descriptor)(caller, cells, args)(*args, **kwargs)")
    return "\n".join(lines) + "\n"


def spread(code: CodeType, values: tuple[Any, ...]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Turn a frame's parameters back into the arguments of a call."""
    positional = code.co_argcount
    if len(values) == positional:
        return values, {}
    named = positional + code.co_kwonlyargcount
    args = values[:positional]
    kwargs = dict(zip(code.co_varnames[positional:named], values[positional:named], strict=True))
    if code.co_flags & shapes.VARARGS:
        args += values[named]
    if code.co_flags & shapes.VARKEYWORDS:
        kwargs.update(values[-1])
    return args, kwargs


class Dispatcher:
    """Sends a type's calls to their newest code. All old flags of the type hold the same one."""

    __contains__ = note_call

    def __init__(
        self,
        name: str,
        namespace: dict[str, Any],
        switch: Callable[[Any, Site, tuple[CellType, ...]], Handover | None],
    ) -> None:
        self.name = name
        self.namespace = namespace
        self.members: dict[str, Member] = {}
        self.classes: list[ref[type]] = []
        self.version = 0
        self.stage: Stage | None = None
        self._switch = switch

    def member(self, descriptor: str) -> Member:
        if descriptor not in self.members:
            # Only a class's own functions are methods, not the closures that they make.
            is_method = descriptor.rpartition(".")[0] == self.name.partition("#")[0]
            classes = self.classes if is_method else []
            self.members[descriptor] = Member(descriptor, self.namespace, classes)
        return self.members[descriptor]

    def next_version(self) -> None:
        """Drop `__execute__`. The next call generates it; relinked functions never need it."""
        self.version += 1
        self.__dict__.pop("__execute__", None)

    def __getattr__(self, name: str) -> Any:
        if name != "__execute__":
            raise AttributeError(name)
        self.__dict__[name] = execute = self._generate(dict(self.members))
        return execute

    def _generate(self, members: Mapping[str, Member]) -> Any:
        scope: dict[str, Any] = {f"executor_{n}": each for n, each in enumerate(members.values())}
        scope.update(getframe=sys._getframe, spread=spread, unknown=self.member)
        source = dispatcher_source(self.name, self.version, members)
        exec(compile(source, f"<dispatcher of {self.name}>", "exec"), scope)
        return scope["__execute__"]

    def __switch__(self, site: Site, cells: tuple[CellType, ...]) -> Handover | None:
        if self.stage is not None:
            return None  # loops wait for the outcome of the batch
        return self._switch(sys._getframe(1), site, cells)

    def __reduce__(self) -> tuple[Any, ...]:
        # A function that is pickled by value must load where rewire is not installed.
        return type(None), ()


class StagedFlag:
    """What the flag of new code holds until the commit.

    The reload's own thread falls through to the body, so that a function which reads its caller's
    frame finds none of ours there. Other threads go to the dispatcher, and from there to old code.
    """

    __contains__ = note_call

    def __init__(self, dispatcher: Dispatcher, stage: Stage) -> None:
        self._dispatcher = dispatcher
        self._stage = stage

    @property
    def __execute__(self) -> Any:
        return None if self._stage.shows_new_code() else self._dispatcher.__execute__

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dispatcher, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._dispatcher.__reduce__()
