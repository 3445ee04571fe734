"""Finds the machine code that an edit reaches, through frozen globals and inlined calls."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

from numba.core import caching, compiler_lock, dispatcher
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.ufuncbuilder import parse_identity

from rewire import NoSuchMethodError
from rewire._integrations.libraries import derives_from
from rewire.extension import MISSING, Edit, plain_function, raw_attributes, subclasses

_lock: Any = compiler_lock.global_compiler_lock
_retired: list[object] = []  # another thread may still be running this machine code


class MachineCode:
    """Empties the dispatchers and ufuncs (`compilers`) that one batch has made stale."""

    def __init__(self, edit: Edit, compilers: list[Any], compiled: list[FunctionType]) -> None:
        self._edit = edit
        self._compilers = compilers
        owned = {_function_of(each) for each in compilers}
        self._frozen = [function for function in compiled if function not in owned]
        self._names: set[tuple[int, str]] = set()
        self._classes = set(map(id, edit.classes))
        for module in edit.modules:
            # A store such as `TABLE[0] = 1` changes an array that numba has frozen.
            filled = (name for each in module.statements if each.has_run for name in each.fills)
            self._names.update((id(module.namespace), name) for name in (*module.rebound, *filled))

    def prepare(self) -> None:
        for function in self._frozen:  # `guvectorize`, `cfunc` and the like compile only once
            if self._is_reached(function):
                self._edit.redecorate(function)
        # A dispatcher takes its parameters as it is made, and statements may call it at once.
        dispatched = set(map(_function_of, self._compilers))
        for function in dispatched.intersection(self._edit.changed_in("signature")):
            self._edit.redecorate(function)
        if not self._edit.only_bodies:  # statements may call them, and need the new
            early = [
                each
                for each in self._reached()
                if not isinstance(each, DUFunc) and each._can_compile
            ]
            self._compile_again(early)
            self._edit.on_rollback(self._compile_again, early)

    def renew(self) -> None:
        edit = self._edit
        rebound = {
            (id(m.namespace), n): pair for m in edit.modules for n, pair in m.rebound.items()
        }
        replaced = [id(old) for old, new in rebound.values() if new is not MISSING]
        reached = self._reached()
        for each in reached:
            edit.settle(_function_of(each))
        edit.on_commit(self._compile_again, reached, {*replaced, *map(id, edit.removed)})
        for function in self._frozen:
            place = id(function.__globals__), function.__code__.co_qualname
            if self._is_reached(function) and place not in rebound:
                reason = "numba has compiled it once and for all, and that code stays as it was"
                edit.note(function, reason, "edit the statement that compiles it, or restart")

    def note_jitclasses(self) -> None:
        for module in self._edit.modules:
            for cls, body in module.class_bodies:
                if any("class_type" in raw_attributes(each) for each in (cls, *subclasses(cls))):
                    for statement in body:
                        if statement.status != "unchanged":
                            name = cls.__name__
                            statement.note(f"numba has fixed the fields and methods of `{name}`")

    def _reached(self) -> list[Any]:
        return [each for each in self._compilers if self._is_reached(each)]

    def _is_reached(self, start: object) -> bool:
        seen, todo = {id(start): start}, [start]
        while todo:
            each = todo.pop()
            if id(each) in self._classes:
                return True
            if type(each) is FunctionType and self._edit.affects(each):
                return True
            for holder, name, value in _uses(each):
                if (id(holder), name) in self._names:
                    return True
                if id(value) not in seen:
                    seen[id(value)] = value
                    todo.append(value)
        return False

    def _compile_again(self, compilers: list[Any], gone: Iterable[int] = ()) -> None:
        """Empty the compilers, and compile now those whose signatures are fixed."""
        with _lock:
            fixed = [(each, _empty(each)) for each in compilers]
            for each, signatures in fixed:
                if signatures and {id(each), id(_function_of(each))}.isdisjoint(gone):
                    self._compile(each, signatures)

    def _compile(self, compiler: Any, signatures: list[Any]) -> None:
        try:
            for signature in signatures:
                (compiler.add if isinstance(compiler, DUFunc) else compiler.compile)(signature)
        except Exception as error:
            headline = str(error).strip().partition("\n")[0]
            reason = f"numba cannot compile it for its signatures, so calls will raise: {headline}"
            self._edit.note(_function_of(compiler), reason, "fix it and save again")
            vars(compiler)["_rewire_signatures"] = signatures
        else:
            compiler.disable_compile()


def _empty(compiler: Any) -> list[Any]:
    """Drop a compiler's machine code, and return the signatures to which it was restricted."""
    is_ufunc = isinstance(compiler, DUFunc)
    inner = compiler._dispatcher if is_ufunc else compiler
    is_fixed = compiler._frozen if is_ufunc else not compiler._can_compile
    results = list(inner.overloads.values())
    compiled = [result.signature for result in results] if is_fixed else []
    signatures: list[Any] = vars(compiler).pop("_rewire_signatures", compiled)
    _retired.extend(results)
    # The cache on disk knows nothing of callees in other files, nor of source that was pushed.
    cache = "cache" if is_ufunc else "_cache"
    getattr(inner, cache).flush()
    setattr(inner, cache, caching.NullCache())
    function = inner.py_func
    if is_ufunc:
        _retired.append((compiler.ufunc, compiler._keepalive, compiler._lower_me.libs))
        inner.overloads.clear()
        # A ufunc cannot lose a loop, but the object that holds it can be given a new one.
        # Older releases do not tell, and allowing it keeps every call working.
        is_reorderable = getattr(compiler, "reorderable", True) and compiler.identity is None
        identity = parse_identity("reorderable" if is_reorderable else compiler.identity)
        super(DUFunc, compiler).__init__(inner, identity=identity)
        compiler._lower_me.libs = []
        return signatures
    compiler._make_finalizer()()
    compiler._reset_overloads()
    compiler._can_compile = True
    compiler._compiler._failed_cache.clear()
    signature = inspect.signature(function)
    if _shape(signature) != _shape(compiler._compiler.pysig):
        can_fall_back = not compiler.targetoptions.get("nopython", False)
        base: Any = dispatcher._DispatcherBase
        base.__init__(
            compiler, len(signature.parameters), function, signature, can_fall_back, False
        )
        compiler._compiler.pysig = signature
    return signatures


def _shape(signature: inspect.Signature) -> list[object]:
    return [(each.name, each.kind, id(each.default)) for each in signature.parameters.values()]


def _function_of(compiler: Any) -> Any:
    return (compiler._dispatcher if isinstance(compiler, DUFunc) else compiler).py_func


def _uses(value: Any) -> Iterator[tuple[object, str, object]]:
    """Yield what compiling a value looks at, each with the namespace and name that hold it."""
    if type(value) is FunctionType:
        yield from _read_by(value)
    elif derives_from(type(value), DUFunc):
        yield None, "", _function_of(value)
    elif derives_from(type(value), dispatcher.Dispatcher):
        yield None, "", value.py_func
        # Other compiled functions, and instances of a jitclass, may come as arguments.
        for result in list(value.overloads.values()):
            for kind in (*result.signature.args, result.signature.return_type):
                yield None, "", getattr(kind, "dispatcher", None)
                yield from _members_of(getattr(kind, "class_type", None))
    elif derives_from(type(value), type):
        yield from _members_of(raw_attributes(value).get("class_type"))
    elif type(value) is tuple:
        yield from ((None, "", item) for item in value if callable(item))


def _members_of(class_type: Any) -> Iterator[tuple[object, str, object]]:
    if hasattr(class_type, "jit_methods"):
        accessors = [each for pair in class_type.jit_props.values() for each in pair.values()]
        methods = [*class_type.jit_methods.values(), *class_type.jit_static_methods.values()]
        yield from ((None, "", each) for each in (*methods, *accessors))


def _read_by(function: FunctionType) -> Iterator[tuple[object, str, object]]:
    try:
        plain = plain_function(function)
    except NoSuchMethodError:
        return
    if plain is function and str(function.__module__).startswith(("numba.", "numpy.")):
        yield None, "", function.__globals__.get("__numba_cls_")
        return
    for cell in plain.__closure__ or ():
        with suppress(ValueError):  # the cell is empty
            yield None, "", cell.cell_contents
    names = _names_in(plain.__code__)
    namespaces = [function.__globals__]
    for namespace in namespaces:
        for name in names & namespace.keys():
            value = namespace[name]
            yield namespace, name, value
            if derives_from(type(value), ModuleType) and not any(
                vars(value) is each for each in namespaces
            ):
                namespaces.append(vars(value))


def _names_in(code: CodeType) -> set[str]:
    nested = (each for each in code.co_consts if type(each) is CodeType)
    return set(code.co_names).union(*map(_names_in, nested))
