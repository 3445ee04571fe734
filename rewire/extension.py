"""Exports the interface on which plugins are written, the built-in ones included.

Begin with `Plugin`, whose hooks get a `Host` and an `Edit`. The docstrings of these names are the
reference, and docs/plugins.md is the introduction.
"""

__all__ = [
    "MISSING",
    "Calls",
    "ClassAdapter",
    "ClassEdit",
    "ConstructorEdit",
    "DataclassAdapter",
    "Edit",
    "Host",
    "ModuleEdit",
    "Plugin",
    "Registry",
    "RequestGate",
    "Statement",
    "annotations_of",
    "is_plain_data",
    "is_watched",
    "plain_function",
    "portable_reduction",
    "raw_attributes",
    "subclasses",
]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._extension.calls import Calls
    from rewire._extension.class_adapters import ClassAdapter, DataclassAdapter
    from rewire._extension.class_edit import ClassEdit
    from rewire._extension.constructors import ConstructorEdit
    from rewire._extension.edit import Edit
    from rewire._extension.host import Host
    from rewire._extension.inspection import (
        MISSING,
        annotations_of,
        is_plain_data,
        is_watched,
        plain_function,
        portable_reduction,
        raw_attributes,
        subclasses,
    )
    from rewire._extension.plugin import Plugin
    from rewire._extension.registries.registry import Registry
    from rewire._extension.request_gate import RequestGate
    from rewire._extension.statements import ModuleEdit, Statement
else:
    _MODULES = {
        "Calls": "calls",
        "ClassAdapter": "class_adapters",
        "ClassEdit": "class_edit",
        "ConstructorEdit": "constructors",
        "DataclassAdapter": "class_adapters",
        "Edit": "edit",
        "Host": "host",
        "ModuleEdit": "statements",
        "Plugin": "plugin",
        "Registry": "registries.registry",
        "RequestGate": "request_gate",
        "Statement": "statements",
    }

    def __getattr__(name):
        # Plugins load as the program starts, and some of these names need all that a reload does.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = f"rewire._extension.{_MODULES.get(name, 'inspection')}"
        globals()[name] = getattr(__import__(module, None, None, (name,)), name)
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *__all__})
