"""Tells whether the `try` and `with` blocks of one frame would stop an error."""

import ast
import builtins
from types import BuiltinFunctionType, FrameType, FunctionType, MethodType
from typing import Any, NamedTuple

from rewire._bytecode import arming, exits, memory
from rewire._diff.names import parameters, path_of
from rewire._diff.source import FunctionNode
from rewire._model import raw
from rewire._rescue import sources
from rewire._rescue.clauses import UNKNOWN, Reader, is_subclass
from rewire._runtime import lookup
from rewire._runtime.gate import GATE

_DEEPEST_DELEGATION = 5
_SUSPENDED = {"generator": "gi", "coroutine": "cr", "async_generator": "ag"}


class Flight(NamedTuple):
    """An error on its way out, and the other classes that it may have been turned into."""

    error: BaseException
    others: frozenset[type] = frozenset()

    def also(self, kind: type) -> "Flight":
        return Flight(self.error, self.others | {kind})


class Passage:
    """Takes an error through the blocks of one frame. Whatever is in doubt counts as handled."""

    def __init__(self, frame: FrameType, offset: int, flight: Flight, depth: int = 0) -> None:
        self.flight = flight
        self.depends_on_values = False
        """Whether the next error of the same class at this place may fare otherwise."""
        self._frame, self._depth = frame, depth
        try:
            self.is_handled = self._go_through(offset)
        except sources.NoSource:
            self.is_handled = True

    def _go_through(self, offset: int) -> bool:
        frame, code = self._frame, self._frame.f_code
        handlers = GATE.exit_of(code).handlers if exits.has_exit(code) else None
        has_blocks, slots = arming.blocks_at(code, offset, handlers)
        if not has_blocks:
            return False
        around = sources.blocks_around(code, offset, frame.f_globals)
        items = sum(len(getattr(node, "items", ())) for node, _ in around)
        slots = slots[len(slots) - items :]  # an earlier item of a header has a slot, but no block
        for node, field in around:
            if isinstance(node, ast.With | ast.AsyncWith):
                self.depends_on_values = True
                own, slots = slots[: len(node.items)], slots[len(node.items) :]
                if any(self._swallows(memory.stack_values(frame, n, n + 1)[0]) for n in own):
                    return True
            elif self._try_stops(node, field):
                return True
        return False

    def _try_stops(self, node: ast.Try | ast.TryStar, field: str) -> bool:
        names = lookup.names_of(self._frame)
        if field == "body" and any(self._catches(node, kind, names) for kind in self._kinds()):
            return True
        ways = Reader(node.finalbody, lookup.lookup_in()).ways()
        return field != "finalbody" and bool(ways.jumps or ways.returns)

    def _kinds(self) -> list[type]:
        return [type(self.flight.error), *self.flight.others]

    def _catches(self, node: ast.Try | ast.TryStar, kind: type, names: lookup.Lookup) -> bool:
        error = self.flight.error
        if isinstance(node, ast.TryStar) and raw.is_a(error, BaseExceptionGroup):
            return True
        for clause in node.handlers:
            matches: bool | None = True
            if clause.type:
                matches = is_subclass(kind, Reader([], names).value(clause.type))
                parts = (part.id for part in ast.walk(clause.type) if isinstance(part, ast.Name))
                own = self._frame.f_code.co_varnames + self._frame.f_code.co_freevars
                self.depends_on_values |= any(name in own for name in parts)
            if matches is not False:
                return matches is None or self._clause_stops(clause, kind, names)
        return False

    def _clause_stops(self, clause: ast.ExceptHandler, kind: type, names: lookup.Lookup) -> bool:
        error = self.flight.error if kind is type(self.flight.error) else UNKNOWN
        reader = Reader(clause.body, lambda name: error if name == clause.name else names(name))
        ways = reader.ways()
        self.depends_on_values |= reader.has_tested
        if ways.falls_through or ways.jumps or ways.returns:
            return True
        return not all(self._add_raised(raised, reader) for raised in ways.raises)

    def _add_raised(self, node: ast.expr | None, reader: Reader) -> bool:
        """Count what a `raise` statement raises as in flight. Return False if that is not known."""
        value: Any = node and reader.value(node.func if isinstance(node, ast.Call) else node)
        if node is None or value is self.flight.error:
            return True
        if not is_subclass(value, Exception):
            return False
        self.flight = self.flight.also(value)
        return True

    def _swallows(self, method: Any, *bound: Any) -> bool:
        """Tell whether calling an `__exit__` with the error might return something true."""
        if type(method) is MethodType:
            method, bound = method.__func__, (method.__self__,)
        if type(method) is BuiltinFunctionType or raw.name_of(type(method)) == "method_descriptor":
            return False  # files, locks and connections
        if type(method) is not FunctionType or self._depth > _DEEPEST_DELEGATION:
            return True
        self._depth += 1
        try:
            if bound and method.__globals__.get("__name__") == "contextlib":
                attributes = raw.own_dict(bound[0])
                if "gen" in attributes:
                    return self._generator_stops(attributes["gen"])
                if "_exit_callbacks" in attributes:
                    return any(self._swallows(each) for _, each in attributes["_exit_callbacks"])
            return self._returns_true(method, bound)
        finally:
            self._depth -= 1

    def _generator_stops(self, generator: Any) -> bool:
        for frame in suspended_frames(generator):
            passage = Passage(frame, frame.f_lasti // 2, self.flight, self._depth)
            self.flight = passage.flight
            if passage.is_handled:
                return True
        return False

    def _returns_true(self, function: FunctionType, bound: tuple[Any, ...]) -> bool:
        code, error = function.__code__, self.flight.error
        node = sources.function_of(code, function.__globals__)
        given = [*bound, type(error), error, UNKNOWN]
        names = dict.fromkeys((each.arg for each in parameters(node.args)), UNKNOWN)
        names |= zip(code.co_varnames[: code.co_argcount], given, strict=False)
        if node.args.vararg:
            names[node.args.vararg.arg] = tuple(given[code.co_argcount :])
        cells = map(raw.cell_value, function.__closure__ or ())
        names |= zip(code.co_freevars, cells, strict=True)
        scope = lookup.lookup_in(names, function.__globals__, vars(builtins))
        reader = Reader(node.body, scope)
        ways = reader.ways()
        for raised in ways.raises:
            if not self._add_raised(raised, reader):
                self.flight = self.flight.also(ExceptionGroup)  # as a task group makes of it
        return any(self._may_be_true(each, node, reader, names, set()) for each in ways.returns)

    def _may_be_true(
        self,
        value: ast.expr | None,
        function: FunctionNode,
        reader: Reader,
        names: dict[str, Any],
        seen: set[str],
    ) -> bool:
        """Judge a returned expression, following locals and calls of other methods."""

        def otherwise(node: ast.expr) -> bool | None:
            is_open = True
            match node:
                case ast.Name(name) if name not in seen and name not in names:
                    is_open = any(
                        self._may_be_true(each, function, reader, names, seen | {name})
                        for each in _values_assigned(function, name)
                    )
                case ast.Call(ast.Attribute(ast.Call(ast.Name("super"), []), name)):
                    is_open = self._inherited_swallows(name, names)
                case ast.Call(ast.Attribute(owner, name)) if reader.value(owner) is not UNKNOWN:
                    is_open = self._swallows(*_method(reader.value(owner), name))
                case ast.Call(ast.Attribute(owner, name)) if path := path_of(owner):
                    # It may be replaced further down, as a stack of callbacks often is.
                    stored = lookup.resolve(path, lookup.lookup_in(names))
                    is_open = stored is UNKNOWN or self._swallows(*_method(stored, name))
            return None if is_open else False

        return value is not None and reader.truth(value, otherwise) is not False

    def _inherited_swallows(self, name: str, names: dict[str, Any]) -> bool:
        instance, cls = next(iter(names.values())), names.get("__class__")
        bases = list(raw.mro(type(instance)))
        later = bases[next((n for n, base in enumerate(bases, 1) if base is cls), len(bases)) :]
        found = (raw.class_dict(base)[name] for base in later if name in raw.class_dict(base))
        return self._swallows(next(found, UNKNOWN), instance)


def _method(owner: object, name: str) -> tuple[Any, ...]:
    found = lookup.attribute(owner, name)
    return (found,) if name in raw.own_dict(owner) else (found, owner)


def _values_assigned(function: FunctionNode, name: str) -> list[ast.expr | None]:
    """List what the function assigns to a local. What is not a plain assignment is open."""
    values: list[ast.expr | None] = []
    plain = set()
    for node in ast.walk(function):
        match node:
            case ast.Assign([ast.Name(id) as target]) | ast.AnnAssign(ast.Name(id) as target):
                if id == name:
                    plain.add(target)
                    values.append(node.value)
            case ast.Name(id, ast.Store()) if id == name and node not in plain:
                values.append(ast.Constant(True))
    return values or [ast.Constant(True)]


def suspended_frames(waiting: Any) -> list[FrameType]:
    """List the frames of a generator or coroutine and of those it waits for, innermost first."""
    frames: list[FrameType] = []
    while prefix := _SUSPENDED.get(raw.name_of(type(waiting))):
        frame = getattr(waiting, f"{prefix}_frame")
        if frame is None or frame.f_back is not None:  # it has ended, or is running
            break
        frames.insert(0, frame)
        waiting = getattr(waiting, "gi_yieldfrom" if prefix == "gi" else f"{prefix}_await")
    return frames
