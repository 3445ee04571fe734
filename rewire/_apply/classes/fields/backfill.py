"""Works out, from the source, the attributes that a constructor has begun to assign."""

import ast
import copy
from collections.abc import Callable, Iterable
from functools import partial
from types import FunctionType

from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.fields import late
from rewire._apply.classes.fields.methods import analysis_of, methods_of
from rewire._apply.classes.fields.new_calls import note_new_calls
from rewire._apply.classes.fields.recipes import ADVICE, Recipes
from rewire._apply.classes.fields.slicing import Constructor
from rewire._diff.names import mangled, parameters, path_of
from rewire._diff.source import Source
from rewire._model import hierarchy, raw
from rewire._model.notes import Code


def find_recipes(edit: ClassEdit, former_ancestors: tuple[type, ...]) -> None:
    """Fill `edit.recipes`. Those of earlier edits are renewed, for instances yet to use them."""
    plan = edit.scope.swap.plan
    if _may_have_changed(edit):
        bases = edit.transaction.edits.left_to_plugins
        if not any(hierarchy.derives_from(edit.cls, base) for base in bases):
            _compare_edited_constructors(edit)
        _compare_other_methods(edit)
    for base in raw.mro(edit.cls)[1:]:
        if "__init__" in raw.class_dict(base) and not any(base is b for b in former_ancestors):
            is_local = raw.class_dict(base).get("__module__") == edit.scope.namespace["__name__"]
            definition = plan.new.by_descriptor.get(raw.qualified_name(base)) if is_local else None
            if isinstance(node := definition and plan.new.node_of(definition), ast.ClassDef):
                if _reaches_constructor_of_base(edit):
                    for constructor in constructors_of(edit, node).values():
                        Recipes(edit, base, constructor, None, []).find()
            elif type(raw.class_dict(base)["__init__"]) is FunctionType:
                if base.__module__ != "typing":
                    edit.note(
                        Code.MISSING_ATTRIBUTE,
                        f"old instances never ran `{base.__name__}.__init__`",
                        ADVICE,
                    )


def compare_constructors(edit: ClassEdit) -> None:
    old = constructors_of(edit, edit.old)
    names = (name for each in old.values() for name in each.lines)
    edit.formerly_assigned = {mangled(name, edit.new.name) for name in names}
    new = constructors_of(edit, edit.new)
    for name, constructor in new.items():
        Recipes(edit, edit.cls, constructor, old.get(name), list(old.values())).find()
    note_new_calls(edit, list(old.values()), list(new.values()))


def _compare_edited_constructors(edit: ClassEdit) -> None:
    plan = edit.scope.swap.plan
    old, new = (
        constructors_of(edit, node, partial(analysis_of, source))
        for source, node in ((plan.old, edit.old), (plan.new, edit.new))
    )
    if _texts(plan.old, edit.old, old) != _texts(plan.new, edit.new, new) or _has_late_ones(edit):
        compare_constructors(edit)
    else:
        names = [name for each in old.values() for name in each.lines]
        edit.formerly_assigned = {mangled(name, edit.new.name) for name in names}
        edit.assigned.update(mangled(name, edit.cls.__name__) for name in names)


def _texts(source: Source, node: ast.ClassDef, names: Iterable[str]) -> list[str]:
    methods = methods_of(node)
    return [source.text_of(methods[name]) for name in names]


def _has_late_ones(edit: ClassEdit) -> bool:
    """Tell whether an earlier edit has left recipes, which every edit of the class renews."""
    return any(raw.is_a(v, late.LateAttribute) for v in raw.class_dict(edit.cls).values())


def _compare_other_methods(edit: ClassEdit) -> None:
    """Find the attributes that are new in a method which may have run, and that others read."""
    plan, old_methods = edit.scope.swap.plan, methods_of(edit.old)
    constructors = constructors_of(edit, edit.new, partial(analysis_of, plan.new))
    for name, node in methods_of(edit.new).items():
        diff = plan.diff_of(node)
        if name in constructors or name not in old_methods or not (diff and diff.edited):
            continue
        new, before = Constructor(node), analysis_of(plan.old, old_methods[name]).lines
        if new.lines.keys() <= before.keys() and not _has_late_ones(edit):
            edit.assigned.update(mangled(each, edit.cls.__name__) for each in new.lines)
            continue
        at_stake = [*new.lines, *before]
        old = {
            other: analysis_of(plan.old, method)
            for other, method in old_methods.items()
            if other == name or any(map(plan.old.text_of(method).__contains__, at_stake))
        }
        known = {a for each in (*old.values(), *constructors.values()) for a in each.lines}
        others = {each for method in old if method != name for each in old[method].lines}
        signs = [mangled(a, edit.new.name) for a in before if a not in others]
        recipes = Recipes(edit, edit.cls, new, old[name], list(old.values()))
        recipes.wanted = [
            attribute
            for attribute in recipes.wanted
            if attribute not in known
            and raw.class_attribute(edit.cls, attribute) is raw.MISSING
            and readers_of(edit, attribute, but=name)
        ]
        recipes.find_for_instances_with(signs)


def readers_of(edit: ClassEdit, attribute: str, but: str = "") -> list[str]:
    """Name the methods that read an attribute of `self`, and neither set it nor ask for it."""
    found = []
    for name, method in methods_of(edit.new).items():
        if attribute not in edit.scope.swap.plan.new.text_of(method):
            continue
        nodes = list(ast.walk(method))
        instance = next((each.arg for each in parameters(method.args)), None)
        uses = [
            n for n in nodes if isinstance(n, ast.Attribute) and path_of(n) == (instance, attribute)
        ]
        is_guarded = any(isinstance(n, ast.Constant) and n.value == attribute for n in nodes)
        if name != but and uses and not is_guarded:
            if all(isinstance(use.ctx, ast.Load) for use in uses):
                found.append(name)
    return found


def _may_have_changed(edit: ClassEdit) -> bool:
    plan = edit.scope.swap.plan
    return edit.old is not edit.new and any(
        isinstance(node, ast.FunctionDef)
        and (diff := plan.diff_of(node)) is not None
        and (diff.edited or not (diff.old and diff.new))
        for node in (*edit.old.body, *edit.new.body)
    )


def _reaches_constructor_of_base(edit: ClassEdit) -> bool:
    own = methods_of(edit.new).get("__init__")
    return own is None or any(getattr(n, "attr", None) == "__init__" for n in ast.walk(own))


def constructors_of(
    edit: ClassEdit,
    node: ast.ClassDef,
    analyse: Callable[[ast.FunctionDef], Constructor] = Constructor,
) -> dict[str, Constructor]:
    """Return a class's constructors, with the methods of the class that they call."""
    methods = methods_of(node)
    found: dict[str, Constructor] = {}
    todo = list(edit.conventions.initialisers)
    while todo:
        if (name := todo.pop(0)) in methods and name not in found:
            analysis = analyse(methods[name])
            todo += analysis.methods_called()
            found[name] = copy.copy(analysis)  # it may be shared
            found[name].is_conditional = name not in edit.conventions.initialisers and not any(
                each.always_calls(name) and not each.is_conditional for each in found.values()
            )
    return found
