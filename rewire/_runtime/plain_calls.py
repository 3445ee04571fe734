"""The calls that were under way as their module was adopted. No edit reaches them."""

from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any, NamedTuple
from weakref import ref

from rewire._loading.registry import LoadedModule
from rewire._runtime import frames


class PlainCode(NamedTuple):
    """Code without a prologue, with the member that it is a version of."""

    code: CodeType
    module: ref[LoadedModule]
    descriptor: str


codes: dict[int, PlainCode] = {}
_generators: list[ref[Any]] = []


def add(code: CodeType, module: LoadedModule, descriptor: str, generator: object) -> None:
    codes[id(code)] = PlainCode(code, ref(module), descriptor)
    if generator is not None:
        _generators.append(ref(generator))


def running() -> Iterator[tuple[FrameType, PlainCode]]:
    """Yield those that have not ended, whether a thread is in them or they are suspended."""
    if not codes:
        return
    found = [each for top in frames.innermost_frames().values() for each in frames.outwards(top)]
    for held in _generators[:]:
        if frame := frames.frame_of(held()):
            found.append(frame)
        elif held in _generators:
            _generators.remove(held)
    for frame in dict.fromkeys(found):
        if plain := codes.get(id(frame.f_code)):
            yield frame, plain
