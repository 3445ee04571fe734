"""Telling rewire's instructions from the compiler's in rewritten code, for `rewire dump`."""

import dis
from itertools import pairwise
from types import CodeType
from typing import Literal

from rewire._bytecode import exits, shapes
from rewire._bytecode.arming import Exit

Region = Literal["register", "marker", "prologue", "check", "exit", "forward"]


def instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def regions(code: CodeType) -> dict[int, Region]:
    """Say what each added instruction is part of, by its offset in bytes."""
    label = shapes.label(code)
    listing = instructions(code)
    real = [each for each in listing if each.opname != "EXTENDED_ARG"]
    spans: list[tuple[int, int, Region]] = []
    end, is_function = len(code.co_code), code.co_flags & shapes.OPTIMIZED

    def after(name: str, offset: int) -> int:
        found = next(n for n, i in enumerate(listing) if i.offset >= offset and i.opname == name)
        return listing[found + 1].offset if found + 1 < len(listing) else end

    for load, attribute in pairwise(real):
        if load.opname == "LOAD_GLOBAL" and load.argval.startswith("__rewire_"):
            start = load.offset - 2 * (load.arg is not None and load.arg > 255)
            spans.append((start, after("POP_TOP", attribute.offset), "marker"))
    if label and not is_function:
        start = after("RESUME", 0)
        spans.append((start, after("POP_TOP", start), "register"))
    for load, jump in pairwise(real):
        if not label or load.opname != "LOAD_GLOBAL" or load.argval != label[0]:
            continue
        start = load.offset - 2 * (load.arg is not None and load.arg > 255)
        if jump.opname.endswith("IF_NONE") and is_function and not spans:
            spans.append((start, jump.argval, "prologue"))
            leave = next(i for i in real if i.opname.endswith("IF_NOT_NONE"))
            spans.append((leave.argval, end, "forward"))
        elif jump.opname.endswith("IF_NONE"):
            spans.append((start, jump.argval, "check"))
            leave = next(i for i in real if i.offset > start and i.opname == "JUMP_FORWARD")
            spans.insert(0, (leave.argval, end, "exit"))
    if exits.has_exit(code):
        spans.insert(0, (2 * Exit(code).driver_at, end, "exit"))
    return {
        each.offset: region
        for start, stop, region in spans
        for each in listing
        if start <= each.offset < stop
    }
