"""Pairs the code that a module runs with the definitions in its file."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from types import CodeType

from rewire._adopt.lines import constant_key
from rewire._bytecode import shapes
from rewire._bytecode.definitions import Definition, is_helper_scope


class Pairing:
    """Holds the definition of each function's code, by the id of the code.

    `compiled` gives the code that the module's loader makes of a definition.
    """

    def __init__(
        self, codes: Iterable[CodeType], root: Definition, compiled: Callable[[CodeType], CodeType]
    ) -> None:
        self.definitions: dict[int, Definition] = {}
        self.edited: dict[Definition, CodeType] = {}
        """The definitions that do something else than the live code, each with that code."""
        self.strays: list[CodeType] = []
        """Live code that has no definition, and is not an older form of one."""
        self.has_identical = self.has_moved = False
        self.live_names: set[str] = set()
        self._compiled = compiled
        live: dict[str, list[CodeType]] = defaultdict(list)
        for code in sorted(codes, key=lambda code: code.co_firstlineno):
            if code.co_flags & shapes.OPTIMIZED and not is_helper_scope(code):
                live[code.co_qualname].append(code)
        written: dict[str, list[Definition]] = defaultdict(list)
        for definition in root.walk():
            if definition.kind == "function":
                written[definition.code.co_qualname].append(definition)
        for name, namesakes in live.items():
            self.live_names.add(name)
            self._pair(namesakes, written[name])

    def _pair(self, codes: list[CodeType], definitions: list[Definition]) -> None:
        expected = {each: self._compiled(each.code) for each in definitions}
        identical = {code: each for each, code in expected.items()}
        free, others = dict.fromkeys(definitions), []
        for code in codes:
            if definition := identical.get(_unmarked(code)):
                self.definitions[id(code)], self.has_identical = definition, True
                free.pop(definition, None)
            else:
                others.append(code)
        for code in others[:]:
            behaviour = _behaviour(code)
            if definition := next((d for d in free if _behaviour(expected[d]) == behaviour), None):
                self.definitions[id(code)], self.has_moved = definition, True
                del free[definition]
                others = [other for other in others if other is not code]
        if len(others) == len(free):
            for code, definition in zip(others, free, strict=True):
                self.definitions[id(code)], self.edited[definition] = definition, code
        elif free or not definitions:
            self.strays += others


def _unmarked(code: CodeType) -> CodeType:
    """Take off the mark that `types.coroutine` puts on a generator's code."""
    if code.co_flags & shapes.ITERABLE_COROUTINE:
        return code.replace(co_flags=code.co_flags ^ shapes.ITERABLE_COROUTINE)
    return code


def _behaviour(code: CodeType) -> Hashable:
    """Return what is equal for code that differs only in its place, or in what it defines."""
    constants = [
        constant_key(each)
        if type(each) is not CodeType
        else each.co_name
        if each.co_flags & shapes.OPTIMIZED and not is_helper_scope(each)
        else _behaviour(each)
        for each in code.co_consts
    ]
    names = code.co_names, shapes.slot_names(code), shapes.parameters(code)
    return code.co_code, code.co_exceptiontable, _unmarked(code).co_flags, names, tuple(constants)
