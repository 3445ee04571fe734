"""Finds the functions and calls that run a module's plain code."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from types import CodeType, FrameType, FunctionType
from typing import Any

from rewire._bytecode import shapes
from rewire._bytecode.definitions import MODULE
from rewire._runtime import frames


@dataclass
class Census:
    """What has one namespace for its globals, and has not been rewritten."""

    functions: list[FunctionType] = field(default_factory=list)
    frames: list[FrameType] = field(default_factory=list)
    generators: list[tuple[Any, CodeType]] = field(default_factory=list)

    def codes(self) -> list[CodeType]:
        """List their code and all code within it, each object once."""
        todo = [function.__code__ for function in self.functions]
        todo += [frame.f_code for frame in self.frames] + [code for _, code in self.generators]
        found: dict[int, CodeType] = {}
        while todo:
            if id(code := todo.pop()) not in found and not shapes.label(code):
                found[id(code)] = code
                todo += shapes.nested(code)
        return list(found.values())

    def top_level(self, filename: str) -> FrameType | None:
        """Return the frame of the module's own body, if that is running."""
        bodies = (frame for frame in reversed(self.frames) if frame.f_code.co_name == MODULE)
        return next((frame for frame in bodies if frame.f_code.co_filename == filename), None)


def take_census(namespaces: Sequence[dict[str, Any]], heap: Iterable[Any]) -> dict[int, Census]:
    """Return a census for each namespace, by its id."""
    found = {id(namespace): Census() for namespace in namespaces}
    files = {os.path.basename(each["__file__"]) for each in namespaces}
    for value in heap:
        if type(value) is FunctionType:
            if (census := found.get(id(value.__globals__))) and not shapes.label(value.__code__):
                census.functions.append(value)
        # To ask for a generator's frame makes an object, so the file is looked at first.
        elif (code := frames.code_of(value)) and os.path.basename(code.co_filename) in files:
            frame = None if shapes.label(code) else frames.frame_of(value)
            if frame and (census := found.get(id(frame.f_globals))):
                census.generators.append((value, code))
    for frame in _running_frames():
        if (census := found.get(id(frame.f_globals))) and not shapes.label(frame.f_code):
            census.frames.append(frame)
    return found


def _running_frames() -> Iterator[FrameType]:
    for top in frames.innermost_frames().values():
        yield from frames.outwards(top)
