"""Names the results of old code that some decorator has kept, and that rewire cannot drop."""

import gc
from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any

from rewire._bytecode import usage
from rewire._bytecode.definitions import Definition
from rewire._model import hierarchy, libraries, raw
from rewire._model.events import Note
from rewire._model.notes import Code
from rewire._runtime.applied import AppliedModule


def memoised_results(module: AppliedModule, reached: Mapping[Definition, str]) -> Iterator[Note]:
    """Look at what wraps each function whose results may now be others."""
    for definition, cause in reached.items():
        place = (
            definition.code.co_qualname,
            module.plan.new.filename,
            definition.code.co_firstlineno,
        )
        functions = module.functions.get(definition.descriptor, ())
        holders = [holder for each in functions for holder in module.wrappers[each]]
        if any(_is_cached_by_instances(module, definition, holder) for holder in holders):
            reason = f"stale: instances keep the values that they cached with the old `{cause}`"
            advice = "delete the attribute from an instance to compute it again"
            yield Code.STALE_CACHE.note(*place, reason, advice)
        elif any(map(_has_a_filled_table, holders)):
            reason = f"stale: its decorator has a table that may hold results of the old `{cause}`"
            yield Code.STALE_CACHE.note(*place, reason, "empty that cache, or restart the program")


def _is_cached_by_instances(module: AppliedModule, method: Definition, holder: object) -> bool:
    """Tell whether it is a descriptor, and some instance has an attribute of the method's name."""
    owner, name = method.parent, method.code.co_name
    is_descriptor = raw.class_attribute(type(holder), "__get__") is not raw.MISSING
    if not (owner and owner.kind == "class" and is_descriptor) or callable(holder):
        return False
    if raw.is_exactly(holder, property, classmethod, staticmethod):
        return False
    family = [c for cls in module.classes_of(owner) for c in (cls, *hierarchy.descendants(cls))]
    ids = set(map(id, family))
    return any(id(type(v)) in ids and name in raw.own_dict(v) for v in gc.get_referrers(*family))


def _has_a_filled_table(wrapper: Any) -> bool:
    """Tell whether a wrapper stores items, and holds a mapping that has some."""
    if any(map(libraries.is_followed, libraries.homes_of(wrapper))):
        return False
    if type(wrapper) is FunctionType:
        code, held = wrapper.__code__, [*map(raw.cell_value, wrapper.__closure__ or ())]
        held += [value for name, value in vars(wrapper).items() if name in code.co_names]
    elif type(call := raw.class_attribute(type(wrapper), "__call__")) is FunctionType:
        code = call.__code__
        held = [value for name, value in raw.own_dict(wrapper).items() if name in code.co_names]
    else:
        return False
    return usage.keeps_results(code) and any(map(_is_filled_mapping, held))


def _is_filled_mapping(value: Any) -> bool:
    if raw.is_a(value, dict):
        return dict.__len__(value) > 0
    has_items = raw.class_attribute(type(value), "__setitem__") is not raw.MISSING
    inner = raw.own_dict(value).values()
    return has_items and any(raw.is_a(each, dict) and dict.__len__(each) for each in inner)
