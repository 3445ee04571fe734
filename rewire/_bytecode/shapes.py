"""What can be read off a code object without looking at its instructions."""

from types import CodeType
from zlib import crc32

# As in `inspect`, which is too slow to import for these.
OPTIMIZED = 0x1
VARARGS = 0x4
VARKEYWORDS = 0x8
GENERATOR = 0x20
COROUTINE = 0x80
ITERABLE_COROUTINE = 0x100
ASYNC_GENERATOR = 0x200
SUSPENDS = GENERATOR | COROUTINE | ASYNC_GENERATOR

FLAG_PREFIX = "__changed_"

# A marker's key is a position. The end of a class body has the negative of its first line.
END_OF_MODULE = 0
_COLUMN_BITS = 16

Parameters = tuple[tuple[str, ...], int, int, int]


def parameter_names(code: CodeType) -> tuple[str, ...]:
    """List the parameters in the order of their slots: positional, keyword-only, stars."""
    stars = (code.co_flags & (VARARGS | VARKEYWORDS)).bit_count()
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + stars]


def parameters(code: CodeType) -> Parameters:
    """Return what is equal for two code objects that bind a call's arguments alike."""
    stars = code.co_flags & (VARARGS | VARKEYWORDS)
    return parameter_names(code), code.co_argcount, code.co_posonlyargcount, stars


def slot_names(code: CodeType) -> tuple[str, ...]:
    """Name the frame's slots: locals, then cells that are not parameters, then captured cells."""
    names = code.co_varnames
    return (*names, *(name for name in code.co_cellvars if name not in names), *code.co_freevars)


def cell_slots(code: CodeType) -> tuple[int, ...]:
    """Return the slots of `co_cellvars` and then of `co_freevars`."""
    if not code.co_flags & OPTIMIZED or not (code.co_cellvars or code.co_freevars):
        return ()
    names = slot_names(code)
    captured = range(len(names) - len(code.co_freevars), len(names))
    return (*map(names.index, code.co_cellvars), *captured)


def label(code: CodeType) -> tuple[str, str] | None:
    """Return the flag and descriptor of rewritten code: its last name and its last constant."""
    names = code.co_names
    if not names or not names[-1].startswith(FLAG_PREFIX):
        return None
    descriptor = code.co_consts[-1] if code.co_flags & OPTIMIZED else "<module>"
    # A library that derives code of its own from ours may append constants.
    return (names[-1], descriptor) if type(descriptor) is str else None


def hidden_global(flag: str) -> str:
    """Return the name under which the module that has this flag keeps rewire's record of it."""
    return f"__rewire_{_source_tag(flag)}_0__"


def function_key(flag: str, descriptor: str) -> int:
    """Return the number by which a recording knows a function through all its versions."""
    return int(_source_tag(flag)[:7], 16) << 32 | crc32(descriptor.encode(errors="replace"))


def module_of_key(key: int) -> int:
    """Return the part that the keys of all functions of one module share."""
    return key >> 32


def position_key(line: int, column: int) -> int:
    """Return one number that sorts as the position does."""
    return line << _COLUMN_BITS | min(column, (1 << _COLUMN_BITS) - 1)


def _source_tag(flag: str) -> str:
    """Return the part that all flags of one module share."""
    return flag[len(FLAG_PREFIX) :].partition("_")[0]


def nested(code: CodeType) -> list[CodeType]:
    return [const for const in code.co_consts if type(const) is CodeType]
