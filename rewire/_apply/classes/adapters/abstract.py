"""Renews what `abc`, `Protocol` and `singledispatch` remember about any class."""

import abc
import typing
from types import FunctionType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.journal.journal import Journal
from rewire._loading import registry
from rewire._model import hierarchy, raw

PROTOCOL_METACLASS = type(typing.Protocol)
_SCRATCH: Any = abc.ABCMeta("Scratch", (), {})


def refresh(journal: Journal, cls: type, *, lost: bool) -> None:
    """Renew abstractness and cached checks. `lost` says that it may have lost a superclass."""
    each: Any
    for each in (cls, *hierarchy.descendants(cls)):
        if hierarchy.derives_from(type(each), abc.ABCMeta):
            stores.protect(journal, each)
            abc.update_abstractmethods(each)
            if raw.class_dict(each).get("_is_protocol") is True:
                _recount_members(each)
                lost = True
    _forget_checks(lost)
    journal.on_rollback(journal.at_end, _forget_checks, True)
    journal.after_commit(_forget_checks, lost)


def _recount_members(protocol: Any) -> None:
    """List a protocol's members again, which from 3.12 it does only once."""
    attributes = raw.class_dict(protocol)
    if "__protocol_attrs__" not in attributes:
        return
    module = type(protocol).__module__
    names = stores.library(module, "_get_protocol_attrs")(protocol)
    data = {name for name in names if not callable(getattr(protocol, name, None))}
    values = {
        "__protocol_attrs__": names,
        "__non_callable_proto_members__": data,
        "__callable_proto_members_only__": not data,
    }
    stores.write(protocol, {name: v for name, v in values.items() if name in attributes})


def _forget_checks(positive_too: bool) -> None:
    # Any registration makes every abstract class forget whom it has turned down.
    _SCRATCH._abc_registry_clear()
    _SCRATCH._abc_caches_clear()
    _SCRATCH.register(type(None))
    if not positive_too:
        return
    for cls in stores.abstract_classes():
        vars(abc.ABCMeta)["_abc_caches_clear"](cls)
    for module in registry.modules():
        for value in list(module.namespace.values()):
            if type(value) is FunctionType and "dispatch" in vars(value):
                vars(value).get("_clear_cache", dict)()


def equip_classes_of(journal: Journal, metaclass: type) -> None:
    """Give a metaclass's classes the caches that they need once it derives from ABCMeta."""
    if hierarchy.derives_from(metaclass, abc.ABCMeta):
        for cls in hierarchy.descendants(object):
            if hierarchy.derives_from(type(cls), metaclass) and "_abc_impl" not in raw.class_dict(
                cls
            ):
                stores.protect(journal, cls)
                vars(abc)["_abc_init"](cls)
