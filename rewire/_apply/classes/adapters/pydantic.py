"""pydantic 2, which compiles a model and all that it contains into one validator."""

import copy
import dataclasses
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from rewire._apply.classes import drafts, hooks, stores
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.adapters.dataclass import Dataclass
from rewire._apply.classes.adapters.records import Initial
from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.fields import backfill
from rewire._apply.classes.references import instances_of
from rewire._apply.journal.transaction import Transaction
from rewire._loading import registry
from rewire._model import hierarchy, raw

_SCHEMA = "__pydantic_core_schema__"
_DECORATORS = "__pydantic_decorators__"
_FIELDS = "__pydantic_fields__"
_PRIVATE = "__private_attributes__"
# These the compiling makes, or they belong to the class for life.
_NOT_FROM_THE_DRAFT = (
    *(_SCHEMA, "__pydantic_validator__", "__pydantic_serializer__", "__pydantic_complete__"),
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


class PydanticModel(ClassAdapter):
    libraries = ("pydantic",)
    takes_keywords = True

    def claims(self, cls: type) -> bool:
        return hierarchy.derives_from(cls, stores.library("pydantic.main", "BaseModel"))

    def declared(self, cls: type) -> dict[str, Any]:
        hints = stores.annotations_of(cls)
        fields = {name: info.default for name, info in _fields(cls).items() if name in hints}
        values: dict[str, Any] = fields | raw.class_dict(cls)[_PRIVATE] | _marked_methods(cls)
        hook = raw.own_dict(raw.class_dict(cls).get("model_post_init")).get("__wrapped__")
        return values | ({"model_post_init": hook} if hook else {})

    def spent(self, cls: type) -> list[str]:
        """Unless a field has nothing but a default, its declaration is merged beyond recovery."""
        plain = {"default", "annotation"}
        merged = [
            name
            for name, info in _fields(cls).items()
            if info._attributes_set.keys() - plain or info.metadata or info.is_required()
        ]
        return [*merged, "model_config"]

    def apply(self, edit: ClassEdit) -> None:
        cls, old = edit.cls, _shape(edit.cls)
        edit.memory[self] = {id(each): _shape(each) for each in (cls, *hierarchy.descendants(cls))}
        keywords = edit.header.keywords if edit.new.keywords else {}
        made = _draft(edit, cls, edit.body, edit.hints, keywords)
        taken = {*old[_FIELDS], *old[_PRIVATE], *made[_FIELDS], *made[_PRIVATE]} - made.keys()
        marked = {name for name, value in edit.changed.items() if _is_marked(value)}
        edit.store_changes(but={*taken, *marked, *_DERIVED})
        edit.store({name: made[name] for name in marked})
        leftovers = dict.fromkeys(taken & raw.class_dict(cls).keys(), raw.MISSING)
        self._install(edit, cls, made, leftovers)
        for name in _marked_methods(cls):  # compiling reads their signatures anew
            method = raw.class_dict(cls)[name]
            edit.transaction.report.withdraw_notes(
                getattr(method, "__func__", getattr(method, "fget", method))
            )

    def inherit(self, edit: ClassEdit, subclass: type) -> None:
        """A draft without fields gathers what is inherited, and the subclass's own goes on top."""
        shapes = edit.memory.get(self, {})
        attributes, hints = raw.class_dict(subclass), stores.annotations_of(subclass)
        inherited: dict[str, Any] = {}
        for base in subclass.__bases__:
            inherited |= shapes.get(id(base), raw.class_dict(base)).get("model_config", {})
        config = attributes["model_config"].items()
        own_config = {key: v for key, v in config if inherited.get(key, raw.MISSING) is not v}
        known = {n for base in subclass.__bases__ for n in _shape_in(shapes, base)[_PRIVATE]}
        body = {n: v for n, v in attributes[_PRIVATE].items() if n in hints or n not in known}
        body |= {"model_config": own_config}
        for name in ("model_post_init", "__hash__", "__init__"):
            value = raw.own_dict(attributes.get(name)).get("__wrapped__", attributes.get(name))
            if value is not None and not _is_the_librarys(value):
                body[name] = value
        metadata = attributes["__pydantic_generic_metadata__"]
        keywords = {"__pydantic_generic_metadata__": metadata} if metadata["origin"] else {}
        made = _draft(edit, subclass, body, {}, keywords)
        generator = made["model_config"].get("alias_generator")
        fields = {name: info for name, info in _fields(subclass).items() if name in hints}
        if generator is not attributes["model_config"].get("alias_generator"):
            with edit.running():
                fields = {name: _realiased(info, name, generator) for name, info in fields.items()}
        made[_FIELDS] = made[_FIELDS] | fields
        made["__class_vars__"] = made["__class_vars__"] | attributes["__class_vars__"]
        for group, decorators in _decorator_groups(attributes[_DECORATORS]).items():
            own = {name: each for name, each in decorators.items() if name in attributes}
            getattr(made[_DECORATORS], group).update(own)
        self._install(edit, subclass, made, {})

    def react(self, edit: ClassEdit, changed: list[type]) -> None:
        if "pydantic.main" in sys.modules:
            with edit.running(), edit.transaction.signatures.shown():
                _compile_again(edit.transaction, changed)

    def serve_old_instances(self, edit: ClassEdit) -> None:
        reason = "a model's constructor cannot run again"
        names = [name for name in edit.recipes if name not in _fields(edit.cls)]
        backfill.install(edit, edit.cls, dict.fromkeys(names, reason))

    def adopted(self, transaction: Transaction, cls: type) -> None:
        _compile_again(transaction, [cls])

    def _install(
        self, edit: ClassEdit, cls: type, made: dict[str, Any], values: dict[str, object]
    ) -> None:
        old = _shape(cls)
        values |= {name: made.get(name, raw.MISSING) for name in _DERIVED}
        values |= {
            name: value
            for name, value in made.items()
            if name.startswith("__pydantic_") and name not in _NOT_FROM_THE_DRAFT
        }
        stores.store(edit.journal, cls, values)
        reshaped = any(list(old[table]) != list(made[table]) for table in (_FIELDS, _PRIVATE))
        if reshaped or (_allows_extra(made) and not _allows_extra(old)):
            with edit.running():
                _reshape_instances(edit, cls, old)


class PydanticDataclass(Dataclass):
    libraries = ("dataclasses", "pydantic")

    def claims(self, cls: type) -> bool:
        return super().claims(cls) and _DECORATORS in raw.class_dict(cls)

    def is_decorator(self, callee: object) -> bool:
        decorator = stores.library("pydantic.dataclasses", "dataclass")
        return callee is not raw.MISSING and callee is decorator

    def is_declaration(self, value: object) -> bool:
        return super().is_declaration(value) or _is_marked(value)

    def is_generated(self, name: str, value: object) -> bool:
        return super().is_generated(name, value) or "pydantic" in name or name == "__signature__"

    def recorded_body(self, cls: type) -> dict[str, Any]:
        return super().recorded_body(cls) | _marked_methods(cls)

    def recorded_decorator(self, cls: type) -> Any:
        options = self.options(cls) | {"init": False}
        options = {n: v for n, v in options.items() if n not in ("match_args", "weakref_slot")}
        config = raw.class_dict(cls).get("__pydantic_config__")
        return stores.library("pydantic.dataclasses", "dataclass")(**options, config=config or None)

    def initial(self, field: Any) -> Initial | None:
        info = field.default
        if hooks.package_of(type(info)) != "pydantic":
            return super().initial(field)
        return None if info.is_required() else lambda each: _default(info, raw.own_dict(each))


def _draft(
    edit: ClassEdit,
    cls: type,
    body: dict[str, Any],
    hints: dict[str, Any],
    keywords: dict[str, Any],
) -> dict[str, Any]:
    """The attributes of a model that has this body."""
    ours = {n: v for n, v in body.items() if hooks.package_of(type(v)) == "pydantic"}
    namespace = drafts.without_descriptors(body) | ours | drafts.identity_of(cls)
    namespace["__annotations__"] = dict(hints)
    library = stores.library("pydantic._internal._model_construction", "ModelMetaclass")
    keywords = keywords | {"__pydantic_reset_parent_namespace__": False}
    namespace["__pydantic_parent_namespace__"] = getattr(cls, "__pydantic_parent_namespace__", None)
    with drafts.drafting(edit, cls):
        metaclass = drafts.quiet(type(cls), library)
        # Under the model's own name, the draft would be what its annotations refer to.
        draft = metaclass(cls.__name__ + " ", cls.__bases__, namespace, **keywords)
        made = dict(raw.class_dict(draft))
    for decorators in _decorator_groups(made[_DECORATORS]).values():
        for name, decorator in decorators.items():
            if getattr(decorator.func, "__self__", None) is draft:
                decorators[name] = decorator = copy.copy(decorator)
                decorator.func = type(decorator.func)(decorator.func.__func__, cls)
    return made


def _fields(cls: type) -> dict[str, Any]:
    attributes = raw.class_dict(cls)
    fields: dict[str, Any] = attributes.get(_FIELDS) or attributes.get("model_fields", {})
    return fields


def _shape(cls: type) -> dict[str, Any]:
    return {_PRIVATE: {}, **raw.class_dict(cls), _FIELDS: _fields(cls)}


def _shape_in(shapes: dict[int, Any], cls: type) -> Any:
    return shapes.get(id(cls)) or _shape(cls)


def _decorator_groups(infos: Any) -> dict[str, dict[str, Any]]:
    return {field.name: getattr(infos, field.name) for field in dataclasses.fields(infos)}


def _proxy_type() -> Any:
    return stores.library("pydantic._internal._decorators", "PydanticDescriptorProxy")


def _is_marked(value: object) -> bool:
    return type(value) is _proxy_type()


def _is_the_librarys(function: object) -> bool:
    return str(getattr(function, "__module__", "")).startswith("pydantic.")


def _marked_methods(cls: type) -> dict[str, Any]:
    """Validators, serializers and computed fields, as their decorators had returned them."""
    attributes = raw.class_dict(cls)
    return {
        name: _proxy_type()(attributes[name], decorator.info, decorator.shim)
        for decorators in _decorator_groups(attributes[_DECORATORS]).values()
        for name, decorator in decorators.items()
        if name in attributes
    }


def _realiased(info: Any, name: str, generator: Any) -> Any:
    if info.alias_priority not in (None, 1):  # the field has an alias of its own
        return info
    info = copy.copy(info)
    info.alias = info.validation_alias = info.serialization_alias = info.alias_priority = None
    # Before 2.12, compiling the model applies the generator.
    update = stores.library("pydantic._internal._fields", "update_field_from_config")
    if update is not raw.MISSING:
        wrapper = stores.library("pydantic._internal._config", "ConfigWrapper")
        update(wrapper({"alias_generator": generator}, check=False), name, info)
    return info


def _default(info: Any, values: dict[str, Any]) -> Any:
    if getattr(info, "default_factory_takes_validated_data", False):
        return info.default_factory(values)
    return info.default_factory() if info.default_factory else info.get_default()


def _allows_extra(attributes: dict[str, Any]) -> bool:
    return bool(attributes.get("model_config", {}).get("extra") == "allow")


def _reshape_instances(edit: ClassEdit, cls: type, old: dict[str, Any]) -> None:
    """pydantic's compiled code reads an instance's dict directly, so no descriptor can help."""
    transaction, fields = edit.transaction, _fields(cls)
    private = raw.class_dict(cls)[_PRIVATE]
    for instance in instances_of(transaction, cls):
        if type(instance) is not cls:
            continue
        values = raw.own_dict(instance)
        transaction.journal.protect_contents(values)
        for name, info in fields.items():
            if name in values or name in old[_FIELDS]:
                continue
            if info.is_required():
                backfill.install(edit, edit.cls, {name: "it has no default"})
            else:
                values[name] = _default(info, values)
        if (
            _allows_extra(raw.class_dict(cls))
            and getattr(instance, "__pydantic_extra__", None) is None
        ):
            transaction.journal.on_rollback(
                object.__setattr__, instance, "__pydantic_extra__", None
            )
            object.__setattr__(instance, "__pydantic_extra__", {})
        in_order = {name: values[name] for name in fields if name in values}
        others = {name: value for name, value in values.items() if name not in old[_FIELDS]}
        stores.at_once([(values.clear,), (values.update, in_order | others)])
        held = getattr(instance, "__pydantic_private__", None)
        kept = {name: value for name, value in (held or {}).items() if name in private}
        undefined = stores.library("pydantic_core", "PydanticUndefined")
        for name in private.keys() - old[_PRIVATE].keys():
            if (value := _default(private[name], values)) is not undefined:
                kept[name] = value
        if private.keys() != old[_PRIVATE].keys():
            transaction.journal.on_rollback(
                object.__setattr__, instance, "__pydantic_private__", held
            )
            object.__setattr__(instance, "__pydantic_private__", kept if private else None)


def _compile_again(transaction: Transaction, changed: list[type]) -> None:
    """Those of the classes that are pydantic's, and whatever contains any of them."""
    wanted = {id(cls) for cls in changed}
    values = [value for module in registry.modules() for value in list(module.namespace.values())]
    base = stores.library("pydantic.main", "BaseModel")
    known = [*changed, *hierarchy.descendants(base), *(v for v in values if raw.is_a(v, type))]
    watched = {module.name for module in registry.modules()}
    found = {
        id(cls): cls
        for cls in known
        if _DECORATORS in (attributes := raw.class_dict(cls))
        # A library's own models cannot name the program's, unless they are generic.
        and (id(cls) in wanted or attributes["__module__"] in watched or "[" in cls.__name__)
    }
    contents = {key: _classes_in(raw.class_dict(cls).get(_SCHEMA)) for key, cls in found.items()}
    stale = [cls for key, cls in found.items() if key in wanted or contents[key] & wanted]
    stale.sort(key=lambda cls: (id(cls) not in wanted, len(contents[id(cls)])))
    for cls in stale:  # a container would otherwise copy the old schema of its parts
        stores.store(transaction.journal, cls, {_SCHEMA: raw.MISSING})
        stores.protect(transaction.journal, cls)
    for cls in stale:
        try:
            _compile(cls)
        except Exception:
            if not stores.is_obsolete(transaction, cls):
                raise
    transaction.edits.classes.extend([cls for cls in stale if id(cls) not in wanted])
    adapter = stores.library("pydantic.type_adapter", "TypeAdapter")
    for value in values:
        if type(value) is adapter:
            if _classes_in(vars(value).get("core_schema")) & wanted:
                transaction.journal.protect_contents(vars(value))
                value.rebuild(force=True, raise_errors=False)


def _compile(cls: Any) -> None:
    options = {"force": True, "raise_errors": False, "_parent_namespace_depth": 0}
    if dataclasses.is_dataclass(cls):
        stores.library("pydantic.dataclasses", "rebuild_dataclass")(cls, **options)
    else:
        cls.model_rebuild(**options)


def _classes_in(schema: object) -> set[int]:
    """The ids of the classes that a core schema was made from."""
    found: set[int] = set()
    todo, seen = [schema], set()
    while todo:
        part: Any = todo.pop()
        if type(part) not in (dict, list, tuple) or id(part) in seen:
            continue
        seen.add(id(part))
        if type(part) is dict and type(reference := part.get("ref")) is str:
            with suppress(ValueError):  # as in "shop.Item:1407[int]"
                found.add(int(reference.partition("[")[0].rpartition(":")[2]))
        items: Iterable[object] = part.values() if type(part) is dict else part
        todo += items
    return found
