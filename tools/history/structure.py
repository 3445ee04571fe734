"""Describes all that modules can reach as a graph of text, without running the objects' code."""

import functools
import gc
import re
import sys
import weakref
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodDescriptorType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any

from history.instructions import fingerprint, signature

Part = str | int  # a value that has no parts, as text, or the index of a node
# Its label, its parts by the step that leads to each, their order, and whether identity matters.
Node = tuple[str, dict[str, Part], tuple[str, ...], bool]
Graph = tuple[dict[str, Part], list[Node]]  # the first maps `module:name` to its value
RunningCode = Callable[[FunctionType], tuple[str, Iterable[tuple[str, Any]]]]

MEMO = " memo"  # starts the step to a cached result, which either side may lack
# The bookkeeping of the interpreter and the standard library, which merely looking can change.
BOOKKEEPING = frozenset({
    "__builtins__", "__cached__", "__loader__", "__spec__", "__dict__", "__weakref__",
    "__warningregistry__", "__slotnames__", "_abc_impl", "__vectorcalloffset__",
    "__dictoffset__", "__weaklistoffset__",
})  # fmt: skip
COPIED = {f".{name}" for name in functools.WRAPPER_ASSIGNMENTS}
LOGGER_LINKS = (".manager", ".parent", "._cache")  # these lead to every logger of the process
ATOMS = (str, int, float, bytes, bool, complex, type(None), type(...), range, bytearray)
PRINTABLE = {"datetime", "decimal", "array"}  # their C types print no other object
C_DESCRIPTORS = (GetSetDescriptorType, MethodDescriptorType, WrapperDescriptorType)
IMMUTABLE_TYPE = 1 << 8
ATOM_IDS = frozenset(map(id, ATOMS))  # hashing a class could run its metaclass's code
LRU_CACHE = type(functools.cache(len))

class_dict = vars(type)["__dict__"].__get__
class_mro = vars(type)["__mro__"].__get__
class_flags = vars(type)["__flags__"].__get__
class_qualname = vars(type)["__qualname__"].__get__


def own_code(function: FunctionType) -> tuple[str, Iterable[tuple[str, Any]]]:
    """Return the fingerprint and the named cells of a function that nothing has rewritten."""
    code = function.__code__
    return fingerprint(code), zip(code.co_freevars, function.__closure__ or (), strict=True)


def class_module(cls: type) -> str:
    with suppress(AttributeError):
        if type(name := vars(type)["__module__"].__get__(cls)) is str:
            return name
    return "?"


def class_name(cls: type) -> str:
    return f"{class_module(cls)}.{class_qualname(cls)}"


def is_stand_in(value: object) -> bool:
    """Tell whether rewire left this in a class, to serve instances that lack a new attribute."""
    kind = type(value)
    return class_qualname(kind) in ("LateAttribute", "Slot") and class_module(kind).startswith(
        "rewire."
    )


class Layout:
    """Where the instances of one class keep their attributes."""

    def __init__(self, kind: type) -> None:
        self.name = class_name(kind)
        self.is_native = bool(class_flags(kind) & IMMUTABLE_TYPE)
        self.dict: Any = None
        self.slots: dict[str, Any] = {}
        self.stand_ins: dict[str, Any] = {}
        for base in reversed(class_mro(kind)):
            for name, each in class_dict(base).items():
                if type(each) is MemberDescriptorType or type(each) is GetSetDescriptorType:
                    if name == "__dict__":
                        self.dict = each
                    elif type(each) is MemberDescriptorType and name not in BOOKKEEPING:
                        self.slots[name] = each
                elif is_stand_in(each):
                    self.stand_ins[name] = each

    def attributes(self, value: object) -> dict[str, Any]:
        found = {}
        for name, slot in self.slots.items():
            with suppress(AttributeError, TypeError):
                found[name] = slot.__get__(value)
        for name, stand_in in self.stand_ins.items():
            with suppress(Exception):  # the program would get the attribute at its first read
                if (computed := stand_in.__get__(value)) is stand_in.peek(value):
                    found[name] = computed
        if self.dict:
            with suppress(AttributeError, TypeError):
                found.update(dict.items(self.dict.__get__(value)))
        return found


class Describer:
    """Builds the graph. Classes and functions of other packages are only named."""

    def __init__(self, package: str, scratch: str, running_code: RunningCode = own_code) -> None:
        self._package = package
        self._scratch = scratch  # a folder's name, which differs from run to run
        self._running_code = running_code
        self._values: list[Any] = []  # one for each node
        self._leaves: list[object] = []  # kept alive too, so that no id is used twice
        self._parts = _process_wide_objects(self._leaves)
        self._layouts: dict[int, Layout] = {}
        self._classes: dict[int, type] = {}

    def describe(self, modules: dict[str, ModuleType]) -> Graph:
        roots: dict[str, Part] = {}
        for name, module in modules.items():
            roots[f"{name}:"] = "imported"
            for step, value in _visible(self._layout(module).attributes(module)):
                roots[f"{name}:{step[1:]}"] = self._part(value)
        nodes = [self._node(value) for value in self._values]  # the list grows meanwhile
        for cls, count in Counter(map(self._home, self._subclasses())).items():
            roots[f"{cls} in __subclasses__()"] = f"{count} times"
        return roots, nodes

    def _subclasses(self) -> list[type]:
        found = {id(c): c for cls in self._classes.values() for c in type.__subclasses__(cls)}
        return [cls for cls in found.values() if self._is_ours(class_module(cls))]

    def _home(self, cls: type) -> str:
        return f"{class_module(cls)}:{class_qualname(cls)}"

    def _is_ours(self, module: str) -> bool:
        return module == self._package or module.startswith(f"{self._package}.")

    def _layout(self, value: object) -> Layout:
        key = id(type(value))
        if key not in self._layouts:
            self._layouts[key] = Layout(type(value))
        return self._layouts[key]

    def _part(self, value: Any) -> Part:
        if id(type(value)) in ATOM_IDS:
            return repr(value).replace(self._scratch, "<scratch>")
        part = self._parts.get(id(value))
        if part is None:
            part = self._parts[id(value)] = self._leaf(value) or len(self._values)
            if type(part) is int:
                self._values.append(value)
            else:
                self._leaves.append(value)
        return part

    def _leaf(self, value: Any) -> str | None:
        """Return the text of a value that is not looked into."""
        kind = type(value)
        if kind is FunctionType:
            home = value.__globals__.get("__name__")
            if type(home) is str and self._is_foreign(value, home, value.__code__.co_qualname):
                return f"def {home}.{value.__code__.co_qualname}"
        elif issubclass(kind, type):
            if class_flags(value) & IMMUTABLE_TYPE or self._is_foreign(
                value, class_module(value), class_qualname(value)
            ):
                return f"class {class_name(value)}"
        elif issubclass(kind, ModuleType):
            return f"module {self._layout(value).attributes(value).get('__name__')}"
        elif kind is MemberDescriptorType or is_stand_in(value):
            return "a slot"
        elif kind is CodeType:
            return fingerprint(value)
        elif kind is re.Pattern:
            return f"pattern {self._part(value.pattern)} {value.flags}"
        elif issubclass(kind, C_DESCRIPTORS):
            return f"descriptor {value.__name__}"
        elif (layout := self._layout(value)).name.startswith("rewire."):
            return f"rewire's {layout.name}"
        elif layout.is_native and class_module(kind) in PRINTABLE:
            return repr(value)
        elif class_module(kind).startswith("pathlib"):  # a path fills its slots as it is used
            return repr(value).replace(self._scratch, "<scratch>")
        elif layout.name in ("builtins.frame", "builtins.traceback"):
            return layout.name
        return None

    def _is_foreign(self, value: object, module: str, qualname: str) -> bool:
        if self._is_ours(module):
            return False
        holder: Any = sys.modules.get(module)
        for name in qualname.split("."):
            is_class = issubclass(type(holder), type)
            holder = (class_dict(holder) if is_class else _namespace(holder)).get(name)
        return holder is value

    def _label(self, value: Any) -> str:
        kind = type(value)
        if kind is FunctionType:
            return f"def {value.__qualname__}"
        if issubclass(kind, type):
            return f"class {class_name(value)}"
        if kind is BuiltinFunctionType:
            return f"built-in {value.__name__}"
        name = self._layout(value).name.removeprefix("builtins.")
        for atom in (str, int, float, bytes):
            if issubclass(kind, atom):
                return f"{name} {atom.__repr__(value)}".replace(self._scratch, "<scratch>")
        return name

    def _key(self, value: Any, depth: int = 2) -> str:
        """Return text by which a key or a set's member is found in another process."""
        kind = type(value)
        if id(kind) in ATOM_IDS:
            return str(self._part(value))
        if leaf := self._leaf(value):
            return leaf
        if kind is FunctionType or issubclass(kind, type) or not depth:
            return self._label(value)
        if issubclass(kind, weakref.ref):
            return self._key(weakref.ref.__call__(value), depth)
        if issubclass(kind, tuple):
            return f"({', '.join(self._key(each, depth - 1) for each in tuple.__iter__(value))})"
        if kind is frozenset:
            return f"{{{', '.join(sorted(self._key(each, depth - 1) for each in value))}}}"
        fields = self._layout(value).attributes(value)
        if type(fields.get("_name_")) is str:  # an enum's member
            return f"{class_qualname(kind)}.{fields['_name_']}"
        texts = sorted(str(self._part(each)) for each in fields.values() if type(each) is str)
        return f"{self._label(value)}({', '.join(texts)})"

    def _keyed(self, keys: Iterable[Any]) -> list[str]:
        counts: dict[str, int] = {}
        steps = []
        for text in map(self._key, keys):
            counts[text] = count = counts.get(text, 0) + 1
            steps.append(f"[{text}]" if count == 1 else f"[{text} #{count}]")
        return steps

    def _node(self, value: Any) -> Node:
        kind = type(value)
        if kind is FunctionType:
            return self._label(value), self._function_parts(value), (), True
        if issubclass(kind, type):
            self._classes[id(value)] = value
            return self._label(value), self._as_parts(_class_steps(value)), (), True
        layout = self._layout(value)
        steps = dict(_visible(layout.attributes(value)))
        order: list[str] = []
        if not layout.is_native:
            steps[".__class__"] = kind
        if kind is classmethod or kind is staticmethod:  # an implicit one has no copied attributes
            steps = {step: each for step, each in steps.items() if step not in COPIED}
        elif kind is MappingProxyType:
            steps[" of"] = gc.get_referents(value)[0]
        elif issubclass(kind, dict):
            items = list((OrderedDict if issubclass(kind, OrderedDict) else dict).items(value))
            order = self._keyed(key for key, _ in items)
            for step, (key, item) in zip(order, items, strict=True):
                steps[step] = item
                if id(type(key)) not in ATOM_IDS:
                    steps[f"{step} key"] = key
        elif base := _base_among(kind, (set, frozenset)):
            members = list(base.__iter__(value))
            steps.update(zip(self._keyed(members), members, strict=True))
        elif base := _base_among(kind, (tuple, list, deque)):
            steps.update((f"[{at}]", item) for at, item in enumerate(base.__iter__(value)))
        elif issubclass(kind, weakref.ref):
            steps = {"()": weakref.ref.__call__(value)}
        elif kind is LRU_CACHE:
            steps.update((f"{MEMO}[{self._key(key)}]", item) for key, item in _memoised(value))
        elif kind is BuiltinFunctionType:
            steps[".__self__"] = value.__self__
        elif layout.is_native and not layout.slots and not layout.dict:
            steps.update((f" holds[{at}]", item) for at, item in enumerate(gc.get_referents(value)))
        elif layout.name in ("logging.Logger", "logging.RootLogger"):
            steps = {step: each for step, each in steps.items() if step not in LOGGER_LINKS}
        is_value = issubclass(kind, (tuple, frozenset)) or layout.name.startswith(
            ("typing.", "types.", "builtins.method", "builtins.builtin_")
        )
        return self._label(value), self._as_parts(steps.items()), tuple(order), not is_value

    def _as_parts(self, steps: Iterable[tuple[str, Any]]) -> dict[str, Part]:
        return {step: self._part(each) for step, each in steps}

    def _function_parts(self, function: FunctionType) -> dict[str, Part]:
        code, cells = self._running_code(function)
        parts: dict[str, Part] = {" code": code, " takes": signature(function.__code__)}
        for name in ("__name__", "__module__", "__doc__"):
            parts[f".{name}"] = self._part(getattr(function, name))
        for name in ("__defaults__", "__kwdefaults__", "__annotations__", "__type_params__"):
            if value := getattr(function, name, None):
                parts[f".{name}"] = self._part(value)
        for name, cell in cells:
            with suppress(ValueError):  # it is empty
                parts[f" cell {name}"] = self._part(cell.cell_contents)
        return parts | self._as_parts(_visible(vars(function)))


def _base_among(kind: type, bases: tuple[type, ...]) -> Any:
    return next((base for base in bases if issubclass(kind, base)), None)


def _namespace(module: object) -> dict[str, Any]:
    if not issubclass(type(module), ModuleType):
        return {}
    return vars(ModuleType)["__dict__"].__get__(module)


def _visible(attributes: dict[Any, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in attributes.items():
        if type(name) is not str or name in BOOKKEEPING:
            continue
        if name == "__annotations__" and type(value) is dict and not value:  # made by a read
            continue
        if not name.startswith(("__rewire_", "__changed_")):
            yield f".{name}", value


def _class_steps(cls: type) -> Iterator[tuple[str, Any]]:
    yield ".__class__", type(cls)
    yield ".__bases__", vars(type)["__bases__"].__get__(cls)
    for step, value in _visible(class_dict(cls)):
        if is_stand_in(value) and class_qualname(type(value)) == "LateAttribute":
            if class_qualname(type(value.default)) != "Missing":
                yield step, value.default
        else:
            yield step, value


def _memoised(cached: Any) -> Iterable[tuple[Any, Any]]:
    """Return the entries of an `lru_cache`, which shows them only to the garbage collector."""
    held = gc.get_referents(cached)
    tables = [each for each in held if type(each) is dict and each is not vars(cached)]
    if not tables or cached.cache_info().maxsize is None:
        return list(tables[0].items()) if tables else ()
    following = {id(key): result for key, result in zip(held[1::3], held[2::3], strict=False)}
    return [(key, following[id(key)]) for key in tables[-1] if id(key) in following]


def _process_wide_objects(kept: list[object]) -> dict[int, Part]:
    """Name what belongs to the interpreter, such as `sys.modules`, `os.environ` and namespaces."""
    found: dict[int, Part] = {}
    for home, module in list(sys.modules.items()):
        namespace = _namespace(module)
        found[id(namespace)] = f"globals of {namespace.get('__name__')}"
        kept.append(namespace)
        if home in ("sys", "os", "random"):
            for name, value in namespace.items():
                kind = type(value)
                if (home == "sys" and kind is not tuple) or class_module(kind) == home:
                    if not name.startswith("__") and not callable(value):
                        found.setdefault(id(value), f"{home}.{name}")
    return found
