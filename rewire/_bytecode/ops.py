"""Single instructions as bytes, the same on every supported interpreter.

Offsets and lengths in this folder count code units of two bytes, as jumps do.
"""

import sys
from functools import cache
from opcode import opmap

from bytecode import ConcreteInstr

PY311 = sys.version_info < (3, 12)
PY313 = sys.version_info >= (3, 13)
PY314 = sys.version_info >= (3, 14)

EXTENDED_ARG = opmap["EXTENDED_ARG"]
RESUME = opmap["RESUME"]
RETURN_GENERATOR = opmap["RETURN_GENERATOR"]
_NB_SUBSCR = 26


@cache
def op(name: str, arg: int | None = None) -> bytes:
    """Assemble an instruction with its inline caches."""
    instruction = ConcreteInstr(name) if arg is None else ConcreteInstr(name, arg)
    return instruction.assemble() + b"\0\0" * instruction.use_cache_opcodes()


def opcodes(*names: str) -> frozenset[int]:
    """Return those of the named opcodes that this interpreter has."""
    return frozenset(opmap[name] for name in names if opmap.get(name, 256) < 256)


def size(block: bytes) -> int:
    return len(block) >> 1


@cache
def load_global(index: int) -> bytes:
    return op("LOAD_GLOBAL", index << 1)


@cache
def load_attr(index: int) -> bytes:
    return op("LOAD_ATTR", index if PY311 else index << 1)


def subscript() -> bytes:
    """Push `container[key]`."""
    return op("BINARY_OP", _NB_SUBSCR) if PY314 else op("BINARY_SUBSCR")


def load_cell(slot: int) -> bytes:
    """Push the cell itself, not what it holds."""
    return op("LOAD_FAST" if PY313 else "LOAD_CLOSURE", slot)


@cache
def call(arguments: int) -> bytes:
    """Call what lies under the arguments.

    The first argument takes the place of `self`, as in a decorator's call, so no NULL is needed.
    """
    if arguments == 0:
        null = op("PUSH_NULL") if PY313 else op("PUSH_NULL") + op("SWAP", 2)
        return null + call(1)
    precall = op("PRECALL", arguments - 1) if PY311 else b""
    return precall + op("CALL", arguments - 1)


@cache
def jump_if(condition: str, distance: int) -> bytes:
    """Pop, and jump forward on NONE, NOT_NONE or TRUE."""
    return op(f"POP_JUMP_{'FORWARD_' if PY311 else ''}IF_{condition}", distance)


@cache
def jump_back(distance: int) -> bytes:
    """Jump to `distance` units before this instruction, without looking at pending signals."""
    length = 1
    while size(jump := op("JUMP_BACKWARD_NO_INTERRUPT", distance + length)) != length:
        length += 1
    return jump
