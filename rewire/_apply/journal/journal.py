"""The stores of a batch: those to make at the commit, and those that take the others back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rewire._model import raw
from rewire._runtime.atomic import Call, perform


class Journal:
    """Collects calls for the commit and for a rollback, and makes one set or the other."""

    def __init__(self) -> None:
        self._undo: list[Call] = []
        self._deferred: list[Call] = []
        self._switch: list[Call] = []
        self._afterwards: list[Call] = []
        self._cleanups: list[Call] = []
        self._errors: list[Exception] = []

    def __len__(self) -> int:
        return len(self._undo) + len(self._switch) + len(self._deferred)

    def on_rollback(self, function: Callable[..., object], *args: object) -> None:
        self._undo.append((function, *args))

    def defer(self, function: Callable[..., object], *args: object) -> None:
        """Put a call off until all statements have run. It may still reject the batch."""
        self._deferred.append((function, *args))

    def at_commit(self, function: Callable[..., object], *args: object) -> None:
        """Make a call part of the switch, which is atomic as long as all of them are of C code."""
        self._switch.append((function, *args))

    def after_commit(self, function: Callable[..., object], *args: object) -> None:
        self._afterwards.append((function, *args))

    def at_end(self, function: Callable[..., object], *args: object) -> None:
        """Make a call after the commit or the rollback, whichever comes."""
        self._cleanups.append((function, *args))

    def protect_item(self, mapping: dict[Any, Any], key: object) -> None:
        """Have a rollback put the item back as it is now."""
        if key in mapping:
            self.on_rollback(mapping.__setitem__, key, mapping[key])
        else:
            self.on_rollback(mapping.pop, key, None)

    def protect_contents(self, container: Any) -> None:
        """Have a rollback put back all that a dict, set or list holds now."""
        refill = container.extend if isinstance(container, list) else container.update
        self.on_rollback(refill, container.copy())
        self.on_rollback(container.clear)

    def set_attribute(self, target: object, name: str, value: object) -> None:
        """Set an attribute that exists and runs no code of the user's, such as a function's."""
        old = getattr(target, name)
        setattr(target, name, value)
        self.on_rollback(setattr, target, name, old)

    def protect_class_attribute(self, cls: type, name: str) -> None:
        """Have a rollback put the attribute back, past any `__setattr__` of a metaclass."""
        self.on_rollback(raw.store_in_class, cls, name, raw.class_dict(cls).get(name, raw.MISSING))

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Take back what the block did and left for later, if it raises."""
        start = len(self._undo)
        plans = [(plan, len(plan)) for plan in (self._deferred, self._switch, self._afterwards)]
        try:
            yield
        except BaseException:
            self._errors += perform(self._undo[start:][::-1])
            del self._undo[start:]
            for plan, length in plans:
                del plan[length:]
            raise

    def run_deferred(self) -> None:
        for function, *args in self._deferred:  # which may grow meanwhile
            function(*args)

    def commit(self) -> list[Exception]:
        """Make the switch and all that follows it. Return what those calls raised."""
        return self._end(perform(self._switch), self._afterwards)

    def rollback(self) -> list[Exception]:
        """Take everything back, the latest first. Return what could not be taken back."""
        return self._end(perform(self._undo[::-1]), [])

    def _end(self, errors: list[Exception], last_calls: list[Call]) -> list[Exception]:
        errors = [*self._errors, *errors, *perform([*self._cleanups[::-1], *last_calls])]
        # These hold all that the batch has replaced.
        for calls in (self._undo, self._deferred, self._switch, self._afterwards, self._cleanups):
            calls.clear()
        return errors
