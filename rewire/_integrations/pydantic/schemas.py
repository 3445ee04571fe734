"""Compiles the validators again that contain an edited class. Each holds all its parts."""

import dataclasses
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from rewire._integrations.libraries import derives_from, loaded
from rewire.extension import MISSING, Edit, ModuleEdit, raw_attributes, subclasses

SCHEMA = "__pydantic_core_schema__"
DECORATORS = "__pydantic_decorators__"


def compile_again(edit: Edit, changed: Sequence[type]) -> list[type]:
    """Compile pydantic's own among the classes, and return those compiled for containing one."""
    wanted = {id(cls) for cls in changed}
    modules = {each.name: each for each in (*edit.modules, *edit.other_modules)}
    values = [
        value
        for module in (*edit.modules, *edit.other_modules)
        for value in list(module.namespace.values())
    ]
    base = loaded("pydantic.main", "BaseModel")
    known = [*changed, *subclasses(base), *(v for v in values if derives_from(type(v), type))]
    found = {
        id(cls): cls
        for cls in known
        if DECORATORS in (attributes := raw_attributes(cls))
        # A library's own models cannot name the program's, unless they are generic.
        and (id(cls) in wanted or attributes["__module__"] in modules or "[" in cls.__name__)
    }
    contents = {key: _classes_in(raw_attributes(cls).get(SCHEMA)) for key, cls in found.items()}
    stale = [cls for key, cls in found.items() if key in wanted or contents[key] & wanted]
    stale.sort(key=lambda cls: (id(cls) not in wanted, len(contents[id(cls)])))
    for cls in stale:  # a container would otherwise copy the old schema of its parts
        edit.update_class(cls, {SCHEMA: MISSING})
    for cls in stale:
        try:
            _compile(cls)
        except Exception:
            if not _is_obsolete(cls, modules.get(cls.__module__)):
                raise
    adapter = loaded("pydantic.type_adapter", "TypeAdapter")
    for value in values:
        if type(value) is adapter:
            if _classes_in(vars(value).get("core_schema")) & wanted:
                edit.protect(vars(value))
                value.rebuild(force=True, raise_errors=False)
    return [cls for cls in stale if id(cls) not in wanted]


def _is_obsolete(cls: type, module: ModuleEdit | None) -> bool:
    """Tell whether a top-level class is deleted, or another has taken its name."""
    name = cls.__qualname__
    return name.isidentifier() and module is not None and module.value(name) is not cls


def _compile(cls: Any) -> None:
    options = {"force": True, "raise_errors": False, "_parent_namespace_depth": 0}
    if dataclasses.is_dataclass(cls):
        loaded("pydantic.dataclasses", "rebuild_dataclass")(cls, **options)
    else:
        cls.model_rebuild(**options)


def _classes_in(schema: object) -> set[int]:
    """Return the ids of the classes that a core schema was made from."""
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
