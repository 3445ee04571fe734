"""Functions whose new signature waits for the commit."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from types import CodeType, FunctionType

from rewire._runtime.atomic import perform
from rewire._runtime.old_calls import clone


@dataclass(frozen=True)
class PendingSignature:
    """A function's two forms. It holds a relay meanwhile, so other threads keep the old one."""

    old: FunctionType
    code: CodeType  # what it gets at the commit
    known: list[inspect.Signature] = field(default_factory=list)  # the new one, once it is read


class PendingSignatures(dict[FunctionType, PendingSignature]):
    """The pending signatures of a batch, with two ways to look past their relays."""

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Let `inspect` see new signatures, while other threads can still call with the old."""
        shown = [
            function
            for function, pending in self.items()
            if "__signature__" not in vars(function) and function.__code__ is not pending.code
        ]
        for function in shown:
            with suppress(NameError):  # from 3.14, of an annotation that names what is to come
                if not (known := self[function].known):
                    twin = clone(function, self[function].code)
                    twin.__annotations__ = function.__annotations__
                    known.append(inspect.signature(twin))
                vars(function)["__signature__"] = known[0]
        try:
            yield
        finally:
            for function in shown:
                vars(function).pop("__signature__", None)

    @contextmanager
    def installed(self, names: Iterable[object] | None = None) -> Iterator[None]:
        """Give the named functions, or all, their new code for a while, for code that reads it."""
        wanted = set(names or ())
        functions = [f for f in self if names is None or f.__code__.co_name in wanted]
        relays = [(setattr, function, "__code__", function.__code__) for function in functions]
        perform((setattr, function, "__code__", self[function].code) for function in functions)
        try:
            yield
        finally:
            perform(relays)
