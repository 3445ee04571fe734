"""Describes the fields of attrs classes, in its old API and its new."""

from collections.abc import Callable
from typing import Any

from rewire._integrations.libraries import derives_from, loaded
from rewire.extension import DataclassAdapter, raw_attributes

_FIELDS = "__attrs_attrs__"
_DECORATORS = ("s", "attrs", "attributes", "dataclass", "define", "mutable", "frozen")
_FIELD_OPTIONS = ("default", "validator", "repr", "hash", "init", "converter", "kw_only")
_HASHING = {"hashable": True, "hashable_cache": True, "leave_alone": False, "unhashable": None}


class AttrsAdapter(DataclassAdapter):
    """Makes declarations and the decorator again from what attrs keeps in a class."""

    packages = ("attr",)
    initializers = ("__attrs_post_init__",)
    subclass_hooks = ("__attrs_init_subclass__",)
    tables = (_FIELDS, "__attrs_props__", "__attrs_own_setattr__", "__match_args__")

    def claims(self, cls: type) -> bool:
        return _FIELDS in raw_attributes(cls)

    def is_decorator(self, callee: object) -> bool:
        return callee is not None and any(callee is _library(name) for name in _DECORATORS)

    def is_declaration(self, value: object) -> bool:
        return derives_from(type(value), loaded("attr._make", "_CountingAttr"))

    def is_generated(self, name: str, value: object) -> bool:
        return super().is_generated(name, value) or value is object.__setattr__

    def fields(self, cls: type) -> dict[str, Any]:
        return {field.name: field for field in raw_attributes(cls)[_FIELDS]}

    def default(self, field: Any) -> Callable[[Any], Any] | None:
        default, converter = field.default, field.converter
        if default is _library("NOTHING"):
            return None

        def compute(instance: object) -> Any:
            value = default
            if type(default) is _library("Factory"):
                value = default.factory(instance) if default.takes_self else default.factory()
            if type(converter) is _library("Converter"):
                return converter.__call__(value, instance, field)
            return converter(value) if converter else value

        return compute

    def declared(self, cls: type) -> dict[str, Any]:
        return {name: field.default for name, field in self._own(cls).items()}

    def consumed(self, cls: type) -> list[str]:
        """Name all own fields, since methods add validators and defaults to their declarations."""
        return list(self._own(cls))

    def recorded_body(self, cls: type) -> dict[str, Any]:
        return {
            name: _library("ib")(
                **{option: getattr(field, option) for option in _FIELD_OPTIONS},
                eq=field.eq_key or field.eq,
                order=field.order_key or field.order,
                metadata=dict(field.metadata),
                on_setattr=field.on_setattr,
                alias=field.alias,
            )
            for name, field in self._own(cls).items()
        }

    def recorded_decorator(self, cls: type) -> Any:
        made = raw_attributes(cls).get("__attrs_props__")  # from attrs 25.4
        if made is None:
            return None
        return _library("s")(
            slots=made.is_slotted,
            weakref_slot=made.has_weakref_slot,
            frozen=made.is_frozen,
            auto_exc=made.is_exception,
            kw_only=made.kw_only.name != "NO",
            force_kw_only=made.kw_only.name == "FORCE",
            collect_by_mro=made.collected_fields_by_mro,
            init=made.added_init,
            repr=made.added_repr,
            eq=made.added_eq,
            order=made.added_ordering,
            unsafe_hash=_HASHING[made.hashability.value],
            cache_hash=made.hashability.value == "hashable_cache",
            match_args=made.added_match_args,
            str=made.added_str,
            getstate_setstate=made.added_pickling,
            on_setattr=made.on_setattr_hook,
            field_transformer=made.field_transformer,
        )

    def _own(self, cls: type) -> dict[str, Any]:
        return {name: field for name, field in self.fields(cls).items() if not field.inherited}


def _library(name: str) -> Any:
    return loaded("attr", name)
