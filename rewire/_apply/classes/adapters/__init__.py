"""Adapters for classes that a library builds from their bodies. None imports its library."""

from rewire._apply.classes.adapters.attrs import Attrs
from rewire._apply.classes.adapters.base import Kind
from rewire._apply.classes.adapters.dataclass import Dataclass
from rewire._apply.classes.adapters.enums import Enumeration
from rewire._apply.classes.adapters.pydantic import PydanticDataclass, PydanticModel
from rewire._apply.classes.adapters.typed import NamedTuple, TypedDict
from rewire._apply.journal.transaction import Transaction

PLAIN = Kind()
_BUILT_IN = (
    *(Enumeration(), PydanticModel(), PydanticDataclass(), Dataclass(), Attrs()),
    *(NamedTuple(), TypedDict(), PLAIN),
)


def all_kinds(transaction: Transaction) -> list[Kind]:
    return [*(kind for each in transaction.participants for kind in each.kinds), *_BUILT_IN]


def kind_of(transaction: Transaction, cls: type) -> Kind:
    return next(kind for kind in all_kinds(transaction) if kind.claims(cls))
