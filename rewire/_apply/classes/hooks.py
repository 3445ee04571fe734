"""Sees to it that metaclasses and `__init_subclass__` hear of each class once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.classes.edit import ClassEdit, Conventions
from rewire._bytecode import shapes
from rewire._model import raw
from rewire._model.deputies import acting_ident
from rewire._model.libraries import package_of
from rewire._model.notes import Code, listed

_USUAL = Conventions()
# Their hooks only work out attributes of the class, so they may run any number of times.
_HARMLESS = ("builtins", "abc", "typing", "typing_extensions")
_LOOKS_AT_EVERYTHING = {
    *("__dict__", "vars", "dir", "items", "values", "keys", "getmembers"),
    *("__annotations__", "get_annotations", "get_type_hints", "fields"),
}
_DEEPEST_CALL = 2


@contextmanager
def muted(ancestors: Iterable[type], conventions: Conventions = _USUAL) -> Iterator[None]:
    """Keep these classes from hearing of the subclasses that this thread makes in the block."""
    hooks = [
        (cls, name, raw.class_dict(cls)[name])
        for cls in {id(each): each for each in ancestors}.values()
        for name in conventions.subclass_hooks
        if name in raw.class_dict(cls) and package_of(cls) not in _HARMLESS
    ]
    try:
        for cls, name, hook in hooks:
            stores.write(cls, {name: _muted_in_this_thread(cls, name, hook)})
        yield
    finally:
        for cls, name, hook in hooks:
            stores.write(cls, {name: hook})


def _muted_in_this_thread(owner: Any, name: str, hook: Any) -> object:
    thread = acting_ident()

    def pass_on(cls: Any, /, **keywords: object) -> None:
        if acting_ident() != thread:
            hook.__get__(None, cls)(**keywords)
        elif following := getattr(super(owner, cls), name, None):
            following()

    return classmethod(pass_on)


def ancestors_of(bases: Iterable[type]) -> list[type]:
    return [ancestor for base in bases for ancestor in raw.mro(base)]


def call_init_subclass(cls: Any, known: Iterable[type], keywords: dict[str, Any]) -> None:
    """Call `__init_subclass__` in the ancestors that do not know the class yet."""
    with muted(known):
        super(cls, cls).__init_subclass__(**keywords)


def call_added_hook(edit: ClassEdit, subclasses: list[type]) -> None:
    """Call a new `__init_subclass__` for the subclasses that exist."""
    name = "__init_subclass__"
    hook = edit.body.get(name)
    if not subclasses or name in edit.old_names or type(hook) is not classmethod:
        return
    code = getattr(hook.__func__, "__code__", None)
    if code is None or code.co_argcount + code.co_kwonlyargcount > 1:
        reason = (
            "it takes keywords, so it is not called for subclasses whose keywords are unchanged"
        )
        edit.note(
            Code.STALE_CLASS_HOOK, reason, "restart the program to have it see them all", name
        )
        return

    def call(subclass: type) -> None:
        if not stores.is_obsolete(edit.transaction, subclass):
            stores.protect(edit.journal, subclass)
            with edit.running():
                call_init_subclass(
                    subclass, (b for b in raw.mro(subclass) if b is not edit.cls), {}
                )

    for subclass in subclasses:
        if (diff := stores.diff_of(edit.transaction, subclass)) and diff.edited:
            # The hook is to see its new body.
            edit.journal.defer(call, subclass)
        else:
            call(subclass)


def subclass_hooks(cls: type, conventions: Conventions = _USUAL) -> dict[str, object]:
    return {
        f"{raw.qualified_name(base)}.{name}": raw.class_dict(base)[name]
        for base in raw.mro(cls)[1:]
        for name in conventions.subclass_hooks
        if name in raw.class_dict(base)
        and package_of(base) not in (*_HARMLESS, *conventions.packages)
    }


def metaclass_hooks(cls: type, conventions: Conventions = _USUAL) -> dict[str, object]:
    return {
        f"{raw.qualified_name(meta)}.{name}": raw.class_dict(meta)[name]
        for meta in raw.mro(type(cls))
        for name in ("__new__", "__init__")
        if name in raw.class_dict(meta)
        and _home_of(meta) not in (*_HARMLESS, *conventions.packages)
    }


def _home_of(metaclass: type) -> str:
    """Return its package. One that is written in C may have that only in its name."""
    return str(type.__dict__["__module__"].__get__(metaclass)).partition(".")[0]


def has_unknown_hooks(cls: type, conventions: Conventions) -> bool:
    """Tell whether code that no adapter answers for has seen the class being made."""
    return bool(subclass_hooks(cls, conventions) or metaclass_hooks(cls, conventions))


def note_what_was_derived(edit: ClassEdit, hooks: dict[str, object], why_not: str) -> None:
    """Name the hooks that may have read an edited attribute, since they do not run again."""
    changed = sorted({*edit.changed, *edit.scope.hints})
    labels: list[str] = []
    names: list[str] = []
    for label, hook in hooks.items():
        words = _names_used_by(hook, _DEEPEST_CALL)
        sees_all = not words.isdisjoint((*_LOOKS_AT_EVERYTHING, *edit.conventions.field_tables))
        if seen := changed if sees_all else [n for n in changed if n in words]:
            labels.append(label)
            names += seen
    if labels:
        does = "does" if len(labels) == 1 else "do"
        reason = (
            f"{listed(labels)} {does} not run again{why_not}, to see the edit of {listed(names)}"
        )
        advice = "if it derives something from that, restart the program"
        edit.note(Code.STALE_CLASS_HOOK, reason, advice)


def _names_used_by(hook: Any, depth: int) -> set[str]:
    """Return the names and strings in a function, and in the global functions that it calls."""
    if type(hook) in (classmethod, staticmethod):
        hook = hook.__func__
    if type(hook) is not FunctionType:
        return set()
    words = _names_in_code(hook.__code__)
    if not depth:
        return words
    for word in list(words):
        words |= _names_used_by(hook.__globals__.get(word), depth - 1)
    return words


def _names_in_code(code: CodeType) -> set[str]:
    own = {*code.co_names, *(const for const in code.co_consts if type(const) is str)}
    return own.union(*map(_names_in_code, shapes.nested(code)))
