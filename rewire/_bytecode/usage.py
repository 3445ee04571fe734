"""What a module's top level imports and reads, taken from its instructions."""

from collections.abc import Iterator
from re import Pattern
from types import CodeType

from rewire._bytecode.definitions import is_helper_scope
from rewire._bytecode.flow import any_of
from rewire._bytecode.ops import EXTENDED_ARG, PY311, opcodes
from rewire._bytecode.shapes import nested

_IMPORT = any_of(opcodes("IMPORT_NAME"))
_LOAD = any_of(opcodes("LOAD_NAME", "LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD"))
_LOAD_GLOBAL = any_of(opcodes("LOAD_GLOBAL"))
_SHIFTED = opcodes("LOAD_GLOBAL") if PY311 else opcodes("LOAD_GLOBAL", "LOAD_ATTR")
_SMALL_INT = opcodes("LOAD_SMALL_INT")
_STORE_ATTRIBUTE = any_of(opcodes("STORE_ATTR", "DELETE_ATTR"))
_STORE_GLOBAL = any_of(opcodes("STORE_GLOBAL", "DELETE_GLOBAL"))
_STORE_ITEM = any_of(opcodes("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE"))
_OPERATOR = any_of(opcodes("BINARY_OP"))
_IN_PLACE = range(13, 26)  # the arguments of `+=` and its like


def _argument(raw: bytes, at: int) -> tuple[int, int]:
    """Return an instruction's argument, and the offset of the unit before its prefixes."""
    value, shift = raw[2 * at + 1], 8
    while raw[2 * (at := at - 1)] == EXTENDED_ARG:
        value |= raw[2 * at + 1] << shift
        shift += 8
    return value, at


def imports(code: CodeType) -> Iterator[str]:
    """Yield the dotted names that it imports: `from .a import b` gives `.a` and `.a.b`."""
    raw = code.co_code
    for match in _IMPORT.finditer(raw[::2]):
        name, at = _argument(raw, match.start())
        taken, at = _argument(raw, at)
        level = _argument(raw, at)[0]
        if raw[2 * at] not in _SMALL_INT:
            level = code.co_consts[level]
        module = "." * level + code.co_names[name]
        yield module
        for item in code.co_consts[taken] or ():
            yield module + item if module.endswith(".") else f"{module}.{item}"


def loaded_names(code: CodeType) -> set[str]:
    raw, names = code.co_code, code.co_names
    offsets = [match.start() for match in _LOAD.finditer(raw[::2])]
    if len(names) < 128:
        return {names[raw[2 * at + 1] >> (raw[2 * at] in _SHIFTED)] for at in offsets}
    return {names[_argument(raw, at)[0] >> (raw[2 * at] in _SHIFTED)] for at in offsets}


def stored_attributes(code: CodeType) -> frozenset[str]:
    return _names_of(code, _STORE_ATTRIBUTE)


def stored_globals(code: CodeType) -> frozenset[str]:
    return _names_of(code, _STORE_GLOBAL)


def stores_items(code: CodeType) -> bool:
    """Tell whether it may change a container other than by calling a method."""
    raw = code.co_code
    operators = (raw[2 * match.start() + 1] for match in _OPERATOR.finditer(raw[::2]))
    return bool(_STORE_ITEM.search(raw[::2])) or any(each in _IN_PLACE for each in operators)


def keeps_results(code: CodeType) -> bool:
    """Tell whether it stores an item that is not a sum, as a counter's is."""
    import dis  # this module is needed at start-up, and that one is not

    instructions = [each.opname for each in dis.get_instructions(code)]
    stores = (at for at, name in enumerate(instructions) if name == "STORE_SUBSCR")
    return any(not {"BINARY_OP", "SWAP"} & set(instructions[at - 4 : at]) for at in stores) or (
        "setdefault" in code.co_names
    )


def _names_of(code: CodeType, instructions: Pattern[bytes]) -> frozenset[str]:
    raw = code.co_code
    offsets = (match.start() for match in instructions.finditer(raw[::2]))
    return frozenset(code.co_names[_argument(raw, at)[0]] for at in offsets)


def global_reads(code: CodeType) -> set[str]:
    """Return the globals that a function reads, its comprehensions included."""
    raw = code.co_code
    offsets = (match.start() for match in _LOAD_GLOBAL.finditer(raw[::2]))
    inner = (global_reads(child) for child in nested(code) if is_helper_scope(child))
    return {code.co_names[_argument(raw, at)[0] >> 1] for at in offsets}.union(*inner)
