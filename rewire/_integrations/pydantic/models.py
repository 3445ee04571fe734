"""Updates the fields, validators and instances of pydantic's models and dataclasses."""

import copy
import dataclasses
import operator
import sys
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import starmap
from typing import Any

from rewire._integrations.libraries import derives_from, loaded
from rewire._integrations.pydantic.schemas import DECORATORS, SCHEMA, compile_again
from rewire.extension import (
    MISSING,
    ClassAdapter,
    ClassEdit,
    DataclassAdapter,
    Edit,
    annotations_of,
    is_plain_data,
    raw_attributes,
    subclasses,
)

_FIELDS = "__pydantic_fields__"
_PRIVATE = "__private_attributes__"
# These the compiling makes, or they belong to the class for life.
_NOT_FROM_THE_DRAFT = (
    *(SCHEMA, "__pydantic_validator__", "__pydantic_serializer__", "__pydantic_complete__"),
    "__pydantic_parent_namespace__",
)
_DERIVED = (
    "model_config",
    "model_fields",
    "model_post_init",
    "__class_vars__",
    _PRIVATE,
    "__hash__",
)


class ModelAdapter(ClassAdapter):
    """Has pydantic's metaclass make a draft of a model, and gives the live one its tables."""

    packages = ("pydantic", "pydantic_core", "_pydantic_core")  # the last names parts written in C
    initializers = ("model_post_init",)
    subclass_hooks = ("__pydantic_init_subclass__",)
    field_tables = ("model_fields",)
    takes_keywords = True

    def __init__(self) -> None:
        # By the id of each edited class: what it and its subclasses were like before.
        self._old_shapes: dict[int, dict[int, Any]] = {}

    def claims(self, cls: type) -> bool:
        return derives_from(cls, loaded("pydantic.main", "BaseModel"))

    def declared(self, cls: type) -> dict[str, Any]:
        hints = annotations_of(cls)
        fields = {name: info.default for name, info in _fields(cls).items() if name in hints}
        values: dict[str, Any] = fields | raw_attributes(cls)[_PRIVATE] | _marked_methods(cls)
        hook = raw_attributes(raw_attributes(cls).get("model_post_init")).get("__wrapped__")
        return values | ({"model_post_init": hook} if hook else {})

    def consumed(self, cls: type) -> list[str]:
        """Name the fields with more than a default, whose declarations are merged for good."""
        plain = {"default", "annotation"}
        merged = [
            name
            for name, info in _fields(cls).items()
            if info._attributes_set.keys() - plain or info.metadata or info.is_required()
        ]
        return [*merged, "model_config"]

    def apply(self, change: ClassEdit) -> None:
        cls, old = change.cls, _shape(change.cls)
        self._old_shapes[id(cls)] = {id(each): _shape(each) for each in (cls, *subclasses(cls))}
        made = _draft(change, cls, change.body, change.annotations, change.keywords)
        taken = {*old[_FIELDS], *old[_PRIVATE], *made[_FIELDS], *made[_PRIVATE]} - made.keys()
        marked = {name for name in change.changed if _is_marked(change.body.get(name))}
        change.store_changes(but={*taken, *marked, *_DERIVED})
        change.store({name: made[name] for name in marked})
        held = raw_attributes(cls)
        # A descriptor under a field's name is the work of another metaclass, as a column is.
        plain = (n for n in taken & held.keys() if not hasattr(type(held[n]), "__set__"))
        leftovers = dict.fromkeys(plain, MISSING)
        self._install(change, cls, made, leftovers)
        for name in _marked_methods(cls):  # compiling reads their signatures anew
            method = raw_attributes(cls)[name]
            change.edit.settle(getattr(method, "__func__", getattr(method, "fget", method)))

    def inherit(self, change: ClassEdit, subclass: type) -> None:
        """Gather what is inherited in a draft without fields, and put the subclass's own on top."""
        shapes = self._old_shapes.get(id(change.cls), {})
        attributes, hints = raw_attributes(subclass), annotations_of(subclass)
        inherited: dict[str, Any] = {}
        for base in subclass.__bases__:
            inherited |= shapes.get(id(base), raw_attributes(base)).get("model_config", {})
        config = attributes["model_config"].items()
        own_config = {key: v for key, v in config if inherited.get(key, MISSING) is not v}
        known = {n for base in subclass.__bases__ for n in _shape_in(shapes, base)[_PRIVATE]}
        body = {n: v for n, v in attributes[_PRIVATE].items() if n in hints or n not in known}
        body |= {"model_config": own_config}
        for name in ("model_post_init", "__hash__", "__init__"):
            value = raw_attributes(attributes.get(name)).get("__wrapped__", attributes.get(name))
            if value is not None and not _is_the_librarys(value):
                body[name] = value
        metadata = attributes["__pydantic_generic_metadata__"]
        keywords = {"__pydantic_generic_metadata__": metadata} if metadata["origin"] else {}
        made = _draft(change, subclass, body, {}, keywords)
        generator = made["model_config"].get("alias_generator")
        fields = {name: info for name, info in _fields(subclass).items() if name in hints}
        if generator is not attributes["model_config"].get("alias_generator"):
            with change.edit.blame():
                fields = {name: _realiased(info, name, generator) for name, info in fields.items()}
        made[_FIELDS] = made[_FIELDS] | fields
        made["__class_vars__"] = made["__class_vars__"] | attributes["__class_vars__"]
        for group, decorators in _decorator_groups(attributes[DECORATORS]).items():
            own = {name: each for name, each in decorators.items() if name in attributes}
            getattr(made[DECORATORS], group).update(own)
        self._install(change, subclass, made, {})

    def update_dependents(self, edit: Edit, classes: Sequence[type]) -> list[type]:
        return compile_again(edit, classes) if "pydantic.main" in sys.modules else []

    def update_instances(self, change: ClassEdit) -> None:
        for name in change.new_attributes:
            if name not in _fields(change.cls):
                change.note_missing(name, "a model's constructor cannot run again")

    def _install(
        self, change: ClassEdit, cls: type, made: dict[str, Any], values: dict[str, object]
    ) -> None:
        old = _shape(cls)
        values |= {name: made.get(name, MISSING) for name in _DERIVED}
        values |= {
            name: value
            for name, value in made.items()
            if name.startswith("__pydantic_") and name not in _NOT_FROM_THE_DRAFT
        }
        foreign = {k: v for k, v in old["model_config"].items() if k not in _settings()}
        values["model_config"] = foreign | made["model_config"]
        change.edit.update_class(cls, values)
        _carry_defaults(change, cls, old[_FIELDS])
        reshaped = any(list(old[table]) != list(made[table]) for table in (_FIELDS, _PRIVATE))
        if reshaped or (_allows_extra(made) and not _allows_extra(old)):
            with change.edit.blame():
                _reshape_instances(change, cls, old)


class PydanticDataclassAdapter(DataclassAdapter):
    """Describes a dataclass that has pydantic's validators and field declarations."""

    packages = ("dataclasses", "pydantic")

    def claims(self, cls: type) -> bool:
        return {"__dataclass_fields__", DECORATORS} <= raw_attributes(cls).keys()

    def is_decorator(self, callee: object) -> bool:
        decorator = loaded("pydantic.dataclasses", "dataclass")
        return callee is not None and callee is decorator

    def is_declaration(self, value: object) -> bool:
        return super().is_declaration(value) or _is_marked(value)

    def is_generated(self, name: str, value: object) -> bool:
        return super().is_generated(name, value) or "pydantic" in name or name == "__signature__"

    def declared(self, cls: type) -> dict[str, Any]:
        return super().declared(cls) | _marked_methods(cls)

    def recorded_body(self, cls: type) -> dict[str, Any]:
        return super().recorded_body(cls) | _marked_methods(cls)

    def recorded_decorator(self, cls: type) -> Any:
        recorded = raw_attributes(cls)["__dataclass_params__"]
        names = ("repr", "eq", "order", "unsafe_hash", "frozen", "kw_only", "slots")
        options = {"init": False, "slots": "__slots__" in raw_attributes(cls)}  # 3.11 records none
        options |= {name: getattr(recorded, name) for name in names if hasattr(recorded, name)}
        config = raw_attributes(cls).get("__pydantic_config__")
        return loaded("pydantic.dataclasses", "dataclass")(**options, config=config or None)

    def default(self, field: Any) -> Callable[[Any], Any] | None:
        info = field.default
        if not _is_the_librarys(type(info)):
            return super().default(field)
        return None if info.is_required() else lambda each: _default(info, raw_attributes(each))


def _draft(
    change: ClassEdit,
    cls: type,
    body: Mapping[str, Any],
    hints: Mapping[str, Any],
    keywords: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the attributes of a model that has this body."""
    parent = {"__pydantic_parent_namespace__": getattr(cls, "__pydantic_parent_namespace__", None)}
    if type(cls) is not type(loaded("pydantic.main", "BaseModel")):  # it has read the others
        keywords = {k: v for k, v in keywords.items() if k in _settings() or k.startswith("__pyd")}
    keywords = {**keywords, "__pydantic_reset_parent_namespace__": False}
    draft = change.draft({**body, **parent}, hints, keywords, like=cls)
    made = dict(raw_attributes(draft))
    for decorators in _decorator_groups(made[DECORATORS]).values():
        for name, decorator in decorators.items():
            if getattr(decorator.func, "__self__", None) is draft:
                decorators[name] = decorator = copy.copy(decorator)
                decorator.func = type(decorator.func)(decorator.func.__func__, cls)
    return made


def _settings() -> Collection[str]:
    """Return the keys of pydantic's own configuration."""
    keys: Collection[str] = loaded("pydantic.config", "ConfigDict").__annotations__
    return keys


def _carry_defaults(change: ClassEdit, cls: type, old_fields: dict[str, Any]) -> None:
    """Give each edited default to the instances that took the old one, and still hold it."""
    for name, new in _fields(cls).items():
        old = old_fields.get(name)
        if old is None or old.is_required() or new.is_required() or old.default_factory:
            continue
        if not is_plain_data(old.default) or repr(old.default) == repr(new.default):
            continue
        for instance in change.edit.instances(cls):
            values = vars(instance)
            if name not in instance.model_fields_set and type(instance) is cls:
                if is_plain_data(values.get(name)) and values.get(name) == old.default:
                    change.edit.protect(values)
                    values[name] = _default(new, values)


def _fields(cls: type) -> dict[str, Any]:
    attributes = raw_attributes(cls)
    fields: dict[str, Any] = attributes.get(_FIELDS) or attributes.get("model_fields", {})
    return fields


def _shape(cls: type) -> dict[str, Any]:
    return {_PRIVATE: {}, **raw_attributes(cls), _FIELDS: _fields(cls)}


def _shape_in(shapes: dict[int, Any], cls: type) -> Any:
    return shapes.get(id(cls)) or _shape(cls)


def _decorator_groups(infos: Any) -> dict[str, dict[str, Any]]:
    return {field.name: getattr(infos, field.name) for field in dataclasses.fields(infos)}


def _proxy_type() -> Any:
    return loaded("pydantic._internal._decorators", "PydanticDescriptorProxy")


def _is_marked(value: object) -> bool:
    return type(value) is _proxy_type()


def _is_the_librarys(function: object) -> bool:
    return str(getattr(function, "__module__", "")).startswith("pydantic.")


def _marked_methods(cls: type) -> dict[str, Any]:
    """Return validators, serializers and computed fields as their decorators made them."""
    attributes = raw_attributes(cls)
    return {
        name: _proxy_type()(attributes[name], decorator.info, decorator.shim)
        for decorators in _decorator_groups(attributes[DECORATORS]).values()
        for name, decorator in decorators.items()
        if name in attributes
    }


def _realiased(info: Any, name: str, generator: Any) -> Any:
    if info.alias_priority not in (None, 1):  # the field has an alias of its own
        return info
    info = copy.copy(info)
    info.alias = info.validation_alias = info.serialization_alias = info.alias_priority = None
    # Before 2.12, compiling the model applies the generator.
    update = loaded("pydantic._internal._fields", "update_field_from_config")
    if update is not None:
        wrapper = loaded("pydantic._internal._config", "ConfigWrapper")
        update(wrapper({"alias_generator": generator}, check=False), name, info)
    return info


def _default(info: Any, values: Mapping[str, Any]) -> Any:
    if getattr(info, "default_factory_takes_validated_data", False):
        return info.default_factory(values)
    return info.default_factory() if info.default_factory else info.get_default()


def _allows_extra(attributes: Mapping[str, Any]) -> bool:
    return bool(attributes.get("model_config", {}).get("extra") == "allow")


def _reshape_instances(change: ClassEdit, cls: type, old: dict[str, Any]) -> None:
    """Give old instances the new defaults now, since compiled code reads their dicts directly."""
    fields = _fields(cls)
    private = raw_attributes(cls)[_PRIVATE]
    for instance in change.edit.instances(cls):
        if type(instance) is not cls:
            continue
        values = vars(instance)
        change.edit.protect(values)
        for name, info in fields.items():
            if name in values or name in old[_FIELDS]:
                continue
            if info.is_required():
                change.note_missing(name, "it has no default")
            else:
                values[name] = _default(info, values)
        if (
            _allows_extra(raw_attributes(cls))
            and getattr(instance, "__pydantic_extra__", None) is None
        ):
            change.edit.on_rollback(object.__setattr__, instance, "__pydantic_extra__", None)
            object.__setattr__(instance, "__pydantic_extra__", {})
        in_order = {name: values[name] for name in fields if name in values}
        others = {name: value for name, value in values.items() if name not in old[_FIELDS]}
        # Made from C, so that no other thread sees the dict empty.
        calls: list[Any] = [(values.clear,), (values.update, in_order | others)]
        deque(starmap(operator.call, calls), maxlen=0)
        held = getattr(instance, "__pydantic_private__", None)
        kept = {name: value for name, value in (held or {}).items() if name in private}
        undefined = loaded("pydantic_core", "PydanticUndefined")
        for name in private.keys() - old[_PRIVATE].keys():
            if (value := _default(private[name], values)) is not undefined:
                kept[name] = value
        if private.keys() != old[_PRIVATE].keys():
            change.edit.on_rollback(object.__setattr__, instance, "__pydantic_private__", held)
            object.__setattr__(instance, "__pydantic_private__", kept if private else None)
