"""Names the edits of a library's registry that was copied before, as into a server's router."""

import ast
import gc
from collections.abc import Iterator, Sequence
from types import FunctionType

from rewire._diff import fingerprints
from rewire._diff.names import Path, dotted, path_of
from rewire._diff.source import FunctionNode
from rewire._diff.steps import Step
from rewire._model import libraries, raw
from rewire._model.events import Note
from rewire._model.notes import Code
from rewire._runtime.applied import AppliedModule

_MOST_PARTS = 50_000
_MOST_HANDLERS = 3


def copied_registries(module: AppliedModule) -> Iterator[Note]:
    """Search the heap, but only if a handler of a library that no plugin follows comes or goes.

    A copy shows as an object of that library which holds an unedited handler of the registry, and
    which the registry itself does not lead to.
    """
    body, namespace = module.plan.body, module.history.namespace
    edited = [s for s in body.new if _is_redecorated(s)] + [s for s in body.old if not s.twin]
    for path, step in {path: s for s in edited for path in _registries_of(s)}.items():
        registry = raw.resolve(namespace.get(path[0], raw.MISSING), path[1:])
        home = libraries.homes_of(registry)[0]
        is_instance = not (raw.is_module(registry) or raw.is_a(registry, type))
        if not is_instance or libraries.is_standard(home) or libraries.is_followed(home):
            continue
        others = [s for s in body.new if s not in edited and path in _registries_of(s)]
        definitions = (module.plan.new.definition_of(s.node) for s in others[:_MOST_HANDLERS])
        handlers = [f for d in definitions if d for f in module.functions.get(d.descriptor, ())]
        roots = [registry, *(namespace.get(name) for s in others for name in s.binds)]
        if handlers and _copy_in(home, handlers, roots):
            gc.collect()  # what trials have made holds handlers too
            if kind := _copy_in(home, handlers, roots):
                reason = (
                    f"`{dotted(path)}` has the edit, but the `{kind}` objects "
                    "that were made from it before do not"
                )
                place = min(step.binds), module.plan.new.filename, step.node.lineno
                yield Code.STALE_VALUE.note(*place, reason)


def _is_redecorated(step: Step) -> bool:
    if not (step.changed and isinstance(step.node, FunctionNode)):
        return False
    if not (step.twin and isinstance(step.twin.node, FunctionNode)):
        return True
    return fingerprints.decorators(step.node) != fingerprints.decorators(step.twin.node)


def _registries_of(step: Step) -> list[Path]:
    """Return the objects whose methods decorate a function."""
    decorators = step.node.decorator_list if isinstance(step.node, FunctionNode) else []
    paths = (path_of(each.func if isinstance(each, ast.Call) else each) for each in decorators)
    return [path[:-1] for path in paths if path and path[1:]]


def _copy_in(home: str, handlers: Sequence[FunctionType], roots: list[object]) -> str | None:
    """Name the class of a library's object that holds a handler, and that no root leads to."""
    holders = gc.get_referrers(*handlers)
    if attributes := [each for each in holders if type(each) is dict]:
        owners = gc.get_referrers(*attributes)
        holders += [o for o in owners if any(raw.own_dict(o) is each for each in attributes)]
    package = home.partition(".")[0]
    copies = {
        id(each): each
        for each in holders
        if type(each) is not FunctionType and not raw.is_module(each)
        if libraries.homes_of(each)[0].partition(".")[0] == package
    }
    seen: set[int] = set()
    todo = list(roots)
    for value in todo:  # it grows meanwhile
        if not copies or len(seen) > _MOST_PARTS:
            return None
        if id(value) not in seen and gc.is_tracked(value):
            seen.add(id(value))
            copies.pop(id(value), None)
            if type(value) is FunctionType:
                todo += (vars(value), *(value.__closure__ or ()))
            elif not (raw.is_module(value) or raw.is_a(value, type)):
                todo += gc.get_referents(value)
    return next((raw.name_of(type(each)) for each in copies.values()), None)
