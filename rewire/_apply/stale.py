"""Naming the results that old code computed at import, and that a reload leaves as they are."""

import ast
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rewire._apply.functions.swap import CACHE, CodeSwap
from rewire._bytecode.definitions import Definition, names_used
from rewire._diff.names import Path, parameters, path_of, uses_of
from rewire._diff.source import FunctionNode, Loop, ScopeNode, Source, statements
from rewire._diff.steps import is_main_guard
from rewire._loading import registry, summary
from rewire._model import hierarchy, raw
from rewire._model.notes import EDIT_THE_STATEMENT, Code, listed

_CONSTRUCTORS = {"__init__", "__new__", "__post_init__", "__init_subclass__"}
_MOST_IMPORTERS_READ = 40
_MOST_CLASSES_NAMED = 12


def note_stale_results(swap: CodeSwap, rebound: set[str]) -> None:
    causes = _tainted(swap, rebound)
    if not causes:
        return
    by_name = {each.code.co_qualname: cause for each, cause in causes.items()}
    _note_caches(swap, causes)
    _note_class_hooks(swap, causes)
    _note_statements(
        swap,
        swap.plan.new,
        swap.history.namespace,
        lambda path: by_name.get(".".join(map(str, path))),
    )
    exported = {name: cause for name, cause in by_name.items() if "." not in name}
    for module in _importers(swap, exported)[:_MOST_IMPORTERS_READ]:
        cause_of = functools.partial(_cause_elsewhere, swap, exported, module.namespace)
        source = Source(module.source, module.filename)
        _note_statements(swap, source, module.namespace, cause_of)


def _tainted(swap: CodeSwap, rebound: set[str]) -> dict[Definition, str]:
    """The functions and classes whose calls now give other results, each with the reason why."""
    plan = swap.plan
    definitions = [each for each in plan.new.root.walk() if each.parent and not each.is_local]
    causes = {
        each: each.code.co_qualname
        for each in definitions
        if each.kind == "function"
        and (diff := plan.members.get(each.descriptor))
        and diff.own_code_edited
        and swap.key_of(diff) not in swap.transaction.report.followed_functions
    }
    for each in definitions:
        if each.kind == "function" and any(_ran_with_it(swap, inner) for inner in each.children):
            causes.setdefault(each, each.code.co_qualname)
    for each, name in _readers_of_filled(swap, definitions):
        causes.setdefault(each, name)
    for each, name in _classes_with_other_defaults(swap, definitions):
        causes.setdefault(each, name)
    if not (causes or rebound):
        return {}
    users: dict[str, list[Definition]] = {}
    for each in definitions:
        for name in names_used(each.code) if each.kind == "function" else ():
            users.setdefault(name, []).append(each)
    for name in rebound:
        for user in users.get(name, ()):
            causes.setdefault(user, name)
    todo = list(causes)
    while todo:
        each = todo.pop()
        owner = each.parent if each.parent and each.parent.kind == "class" else None
        reached = [
            u for u in users.get(each.code.co_name, ()) if owner is None or u.parent is owner
        ]
        for user in [*reached, *([owner] if owner and each.code.co_name in _CONSTRUCTORS else [])]:
            if user not in causes:
                causes[user] = causes[each]
                todo.append(user)
    return causes


def _classes_with_other_defaults(
    swap: CodeSwap, definitions: list[Definition]
) -> Iterator[tuple[Definition, str]]:
    """A generated constructor, as a dataclass has, copies the defaults into each instance."""
    outline = swap.plan.new
    changed = {
        change.name
        for change in swap.transaction.report.changes
        if (change.kind, change.what, change.file) == ("changed", "value", outline.filename)
    }
    for each in definitions if changed else ():
        node = outline.node_of(each)
        if isinstance(node, ast.ClassDef) and (node.decorator_list or node.bases):
            fields = (n.target for n in node.body if isinstance(n, ast.AnnAssign) and n.value)
            names = (f"{each.code.co_qualname}.{ast.unparse(field)}" for field in fields)
            yield from ((each, name) for name in names if name in changed)


def _readers_of_filled(
    swap: CodeSwap, definitions: list[Definition]
) -> Iterator[tuple[Definition, str]]:
    """Functions that read a table which the batch has put things into."""
    namespace = swap.history.namespace
    executed = swap.executed
    filled = uses_of(*(node for node in executed if not isinstance(node, ScopeNode))).filled_names
    tables = {name for name in filled if raw.is_container(namespace.get(name))}
    for each in definitions if tables else ():
        node = swap.plan.new.node_of(each)
        if isinstance(node, FunctionNode):
            inside = uses_of(*node.body) if tables & names_used(each.code) else uses_of()
            read = (inside.read_names - inside.filled_names) | uses_of(node).read_names
            yield from ((each, name) for name in sorted(read & tables))


def _ran_with_it(swap: CodeSwap, inner: Definition) -> bool:
    """Whether it is an edited decorator that a factory returns: those run once, and are gone."""
    diff = swap.plan.members.get(inner.descriptor)
    if not (diff and inner.kind == "function" and diff.own_code_edited):
        return False
    takes_one = inner.code.co_argcount == 1 and not inner.is_lambda
    return takes_one and not swap.functions(diff) and _returns_what_it_was_given(diff.latest.node)


def _returns_what_it_was_given(node: ast.AST | None) -> bool:
    """Its parameter, or a function that it defines to stand in for that."""
    if not isinstance(node, FunctionNode):
        return False
    body = list(statements(node.body, into_scopes=False))
    if any(isinstance(each, FunctionNode) for each in body):
        return True
    results = (each.value for each in body if isinstance(each, ast.Return))
    given = parameters(node.args)[0].arg
    return any(isinstance(result, ast.Name) and result.id == given for result in results)


def _note_caches(swap: CodeSwap, causes: dict[Definition, str]) -> None:
    for definition, cause in causes.items():
        name, line = definition.code.co_qualname, definition.code.co_firstlineno
        for function in swap.finder.functions.get(definition.descriptor, ()):
            for holder in swap.finder.wrappers[function]:
                if type(holder) is CACHE and holder.cache_info().currsize and cause != name:
                    reason = f"stale: its cache holds results from the old `{cause}`"
                    advice = "edit this function to clear the cache"
                elif type(holder) is functools.cached_property:
                    reason = (
                        f"stale: instances keep the values that they cached with the old `{cause}`"
                    )
                    advice = "delete the attribute from an instance to compute it again"
                else:
                    continue
                swap.transaction.report.note(
                    Code.STALE_CACHE.note(name, swap.plan.new.filename, line, reason, advice)
                )


def _note_class_hooks(swap: CodeSwap, causes: dict[Definition, str]) -> None:
    """A metaclass or `__init_subclass__` is called by class statements that do not name it."""
    for hook, cause in causes.items():
        name, owner = hook.code.co_name, hook.parent
        diff = swap.plan.members.get(hook.descriptor)
        if (
            name not in _CONSTRUCTORS
            or not owner
            or owner.kind != "class"
            or (diff and not diff.old)
        ):
            continue
        for cls in swap.finder.classes_in_sight(owner):
            made: list[type] = []
            if name == "__init_subclass__":
                made = hierarchy.descendants(cls)
            elif hierarchy.derives_from(cls, type):
                made = [
                    c for c in hierarchy.descendants(object) if hierarchy.derives_from(type(c), cls)
                ]
            if names := sorted(map(raw.qualified_name, made)):
                shown = ", ".join(names[:_MOST_CLASSES_NAMED]) + ", ..." * bool(
                    names[_MOST_CLASSES_NAMED:]
                )
                reason = f"stale: classes made before this edit were set up by the old `{cause}`"
                line, advice = (
                    hook.code.co_firstlineno,
                    "restart the program to have them made anew",
                )
                swap.transaction.report.note(
                    Code.STALE_CLASS_HOOK.note(shown, swap.plan.new.filename, line, reason, advice),
                    cls,
                )


def _importers(swap: CodeSwap, exported: dict[str, str]) -> list[registry.LoadedModule]:
    own = swap.history.module
    read = {f"!{name}" for name in exported}
    return [
        module
        for module in (registry.modules() if read else ())
        if module is not own and summary.mentions_any(module.summary, read)
    ]


def _cause_elsewhere(
    swap: CodeSwap, exported: dict[str, str], namespace: dict[str, Any], path: Path
) -> str | None:
    value = namespace.get(path[0], raw.MISSING)
    for part in path[1:]:
        value = raw.own_dict(value).get(part, raw.MISSING) if raw.is_module(value) else raw.MISSING
    ours = swap.history.namespace
    return next((why for name, why in exported.items() if ours.get(name) is value), None)


def _note_statements(
    swap: CodeSwap,
    source: Source,
    namespace: dict[str, Any],
    cause_of: Callable[[Path], str | None],
) -> None:
    executed = [
        n
        for m, nodes in swap.transaction.edits.executed.items()
        if m.namespace is namespace
        for n in nodes
    ]
    places = {(node.lineno, node.col_offset) for node in executed}
    stale: dict[str, list[tuple[str, int]]] = {}
    for node, name in _results(source, source.tree.body, namespace):
        if (node.lineno, node.col_offset) in places:
            continue
        for cause in sorted({cause for path in _calls(node) if (cause := cause_of(path))}):
            stale.setdefault(cause, []).append((name, node.lineno))
    for cause, results in stale.items():
        names = ", ".join(dict.fromkeys(name for name, _ in results))
        reason = f"stale: computed at import with the old {listed([cause])}, and left as it is"
        swap.transaction.report.note(
            Code.STALE_RESULT.note(
                names, source.filename, results[0][1], reason, EDIT_THE_STATEMENT
            )
        )


def _results(
    source: Source, body: Iterable[ast.stmt], namespace: dict[str, Any], prefix: str = ""
) -> Iterator[tuple[ast.stmt, str]]:
    """Statements that may have kept something from a call, each with a name for the log."""
    is_script = namespace.get("__name__") == "__main__"
    body = [node for node in body if is_script or not is_main_guard(node)]
    nodes = list(statements(body, into_scopes=False))
    # A script's loop computes its values again on each pass.
    loops = [node for node in nodes if is_script and isinstance(node, Loop)]
    repeated = {node for loop in loops for node in statements(loop.body, into_scopes=False)}
    for node in nodes:
        if node in repeated:
            continue
        if isinstance(node, ScopeNode):
            yield node, prefix + node.name
            if isinstance(node, ast.ClassDef):
                yield from _results(source, node.body, namespace, f"{prefix}{node.name}.")
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
            names = sorted(uses_of(node).binds)
            if prefix or all(name in namespace for name in names):
                yield node, ", ".join(prefix + name for name in names) or source.headline(node)
        elif isinstance(node, ast.Expr) and not is_script:
            yield node, source.headline(node)


def _calls(node: ast.stmt) -> set[Path]:
    if isinstance(node, ast.ClassDef):
        callees = (
            each.func if isinstance(each, ast.Call) else each for each in node.decorator_list
        )
        return {path for callee in callees if (path := path_of(callee))}
    if isinstance(node, FunctionNode) and not (node.decorator_list or node.args.defaults):
        return set()
    return uses_of(node).calls
