"""Adapters for classes that a library builds from their bodies. None imports its library."""

from collections.abc import Iterable

from rewire._apply.classes.adapters.attrs import Attrs
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.adapters.dataclass import Dataclass
from rewire._apply.classes.adapters.enums import Enumeration
from rewire._apply.classes.adapters.pydantic import PydanticDataclass, PydanticModel
from rewire._apply.classes.adapters.typed import NamedTuple, TypedDict

PLAIN = ClassAdapter()
_BUILT_IN = (
    *(Enumeration(), PydanticModel(), PydanticDataclass(), Dataclass(), Attrs()),
    *(NamedTuple(), TypedDict(), PLAIN),
)


class Adapters:
    """The adapters of a batch. Those of plugins are asked before the built-in ones."""

    def __init__(self, of_plugins: Iterable[ClassAdapter] = ()) -> None:
        self.all = [*of_plugins, *_BUILT_IN]

    def for_class(self, cls: type) -> ClassAdapter:
        return next(adapter for adapter in self.all if adapter.claims(cls))
