"""Adapts edits to the classes that the standard library builds from their bodies."""

from collections.abc import Callable, Iterable

from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.adapters.dataclass import Dataclass
from rewire._apply.classes.adapters.enums import Enumeration
from rewire._apply.classes.adapters.typed import NamedTuple, TypedDict

PLAIN = ClassAdapter()
_STANDARD = (Enumeration(), Dataclass(), NamedTuple(), TypedDict(), PLAIN)


class Adapters:
    """Chooses the adapter for a class. Those of plugins are asked first."""

    def __init__(self, of_plugins: Callable[[], Iterable[ClassAdapter]]) -> None:
        self._of_plugins = of_plugins  # asked each time, since a statement may import a library

    @property
    def all(self) -> list[ClassAdapter]:
        return [*self._of_plugins(), *_STANDARD]

    def for_class(self, cls: type) -> ClassAdapter:
        return next(adapter for adapter in self.all if adapter.claims(cls))
