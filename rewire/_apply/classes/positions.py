"""Updates what the compiler records in a class about its source, from 3.13 on."""

import ast

from rewire._apply.classes import stores
from rewire._apply.functions.swap import CodeSwap
from rewire._diff.members import Placed
from rewire._diff.source import first_line
from rewire._model import raw


def renumber(swap: CodeSwap) -> None:
    """Renew the first lines, by which `inspect.getsource` finds a class, and its attributes."""
    if "__firstlineno__" not in vars(CodeSwap):
        return
    for diff in swap.plan.members.values():
        if not (diff.old and diff.new and diff.new.definition.kind == "class"):
            continue
        node = diff.new.node
        assert isinstance(node, ast.ClassDef) and diff.old.node
        values: dict[str, object] = {}
        if first_line(node) != first_line(diff.old.node):
            values["__firstlineno__"] = first_line(node)
        if diff.old.text != diff.new.text and _assigns_other_attributes(diff.old, diff.new):
            values["__static_attributes__"] = tuple(sorted(_assigned_through_self(node)))
        for cls in swap.finder.classes_in_sight(diff.old.definition):
            known = {name: v for name, v in values.items() if name in raw.class_dict(cls)}
            stores.store(swap.transaction.journal, cls, known)


def _assigns_other_attributes(old: Placed, new: Placed) -> bool:
    """Compare two versions of a class by the statements that only one of them has."""
    sides = [
        {each.outline.text_of(n): n for n in getattr(each.node, "body", ())} for each in (old, new)
    ]
    edited = ([n for text, n in a.items() if text not in b] for a, b in (sides, sides[::-1]))
    before, after = (_assigned_through_self(ast.Module(body, [])) for body in edited)
    return before != after


def _assigned_through_self(parent: ast.AST) -> set[str]:
    names = set()
    for node in ast.iter_child_nodes(parent):
        match node:
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                names.add(name)
            case ast.ClassDef():
                pass
            case _:
                names |= _assigned_through_self(node)
    return names
