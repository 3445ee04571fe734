"""Giving live functions new parameters, defaults and annotations.

The prologue cannot do this: arguments are bound before it runs.
"""

import ast
import copy
import sys
from collections.abc import Callable, Collection
from types import FunctionType
from typing import Any

from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.pending_signatures import PendingSignature
from rewire._bytecode import derive, shapes
from rewire._diff import fingerprints
from rewire._diff.members import MemberDiff
from rewire._diff.names import defaults, mangled, parameters
from rewire._diff.source import FunctionNode
from rewire._model import raw
from rewire._model.events import Statement
from rewire._model.notes import MAKE_ANEW, Code
from rewire._runtime import fragments
from rewire._runtime.atomic import changing_kind
from rewire._runtime.old_calls import clone

# Runs statements where the definition stands, without binding anything there.
Scratch = Callable[[list[ast.stmt], dict[str, object]], None]

_TEMPLATE = "<template>"
# From 3.14 annotations are evaluated when they are first read.
_HINTS = "__annotate__" if sys.version_info >= (3, 14) else "__annotations__"


class Unreachable(Exception):
    """Code needs a variable of a call that has ended. Carries the variable's name."""


def update_signature(
    swap: CodeSwap,
    diff: MemberDiff,
    function: FunctionType,
    scratch: Scratch,
    renewed: Collection[str] = (),
    *,
    with_hints: bool = True,
) -> bool:
    """Give a function its new signature, and tell whether that could be done.

    Unchanged defaults keep their objects, except those of the `renewed` parameters.
    """
    code = swap.code_for(function, diff)
    if code is None or function in swap.new_signatures:
        return False
    kept = _kept_defaults(diff, function, renewed)
    template = _template(diff, kept, scratch, with_hints)
    values = default_values(template) | kept
    positional = code.co_varnames[: code.co_argcount]
    keyword = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    transaction = swap.transaction
    transaction.user_code.show_new_code()
    before = clone(function, function.__code__)
    after = clone(function, code)
    after.__defaults__ = tuple(values[name] for name in positional if name in values) or None
    after.__kwdefaults__ = {name: values[name] for name in keyword if name in values} or None
    stage = transaction.user_code.stage

    def choose(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if stage.committed:  # since this call arrived
            return function(*args, **kwargs)
        return (after if stage.shows_new_code() else before)(*args, **kwargs)

    # Until the commit, other threads call it as they always did.
    relay = derive.relay(code, code.co_freevars, choose)
    with changing_kind():
        transaction.journal.set_attribute(function, "__code__", relay)
    transaction.signatures[function] = PendingSignature(before, code)
    transaction.journal.at_commit(setattr, function, "__code__", code)
    transaction.journal.set_attribute(function, "__defaults__", after.__defaults__)
    transaction.journal.set_attribute(function, "__kwdefaults__", after.__kwdefaults__)
    if with_hints:
        _copy_hints(swap, function, template)
    swap.new_signatures.add(function)
    swap.record_new_signature(diff)
    return True


def update_closure_signatures(swap: CodeSwap) -> None:
    """Give closures and lambdas their new signatures, since no reload runs their `def`."""
    for diff in swap.plan.members.values():
        placed = diff.latest
        if not (diff.signature_edited and placed.node and placed.definition.kind == "function"):
            continue
        if not (placed.definition.is_local or placed.definition.is_lambda):
            continue
        for function in list(swap.all_functions(diff)):
            flag = function.__code__.co_names[-1]
            if function not in swap.new_signatures and flag not in swap.build.flags.values():
                _update_closure_signature(swap, diff, function)


def _update_closure_signature(swap: CodeSwap, diff: MemberDiff, function: FunctionType) -> None:
    placed, filename = diff.latest, swap.plan.new.filename
    assert placed.node
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    variables: set[str] = set()
    outer = placed.definition.parent
    while outer:
        variables.update(shapes.slot_names(outer.code) if outer.kind == "function" else ())
        outer = outer.parent
    owner = placed.definition.type
    class_name = owner.code.co_name if owner.kind == "class" else None

    def scratch(body: list[ast.stmt], objects: dict[str, object]) -> None:
        code = fragments.compile_in_function(swap.build, body, variables, (), class_name, objects)
        if missing := [name for name in code.co_freevars if name not in cells]:
            raise Unreachable(missing[0])
        closure = fragments.closure_of(code, cells)
        assert placed.node
        statement = Statement(filename, placed.line, placed.outline.headline(placed.node))
        with swap.transaction.user_code.running(statement, has_effects=False):
            FunctionType(code, swap.history.namespace, None, None, closure)()

    try:
        try:
            update_signature(swap, diff, function, scratch)
        except Unreachable:
            update_signature(swap, diff, function, scratch, with_hints=False)
    except Unreachable as missing:
        reason = (
            "closures that were made before this edit keep their old signature: "
            f"a new default needs `{missing}`, which they never captured"
        )
        name = placed.definition.code.co_qualname
        swap.transaction.report.note(
            Code.OLD_CLOSURE.note(name, filename, placed.line, reason, MAKE_ANEW)
        )


def default_values(function: FunctionType) -> dict[str, Any]:
    code, values = function.__code__, function.__defaults__ or ()
    names = code.co_varnames[: code.co_argcount]
    return dict(zip(names[::-1], values[::-1], strict=False)) | (function.__kwdefaults__ or {})


def _arguments(node: ast.AST | None) -> ast.arguments:
    assert isinstance(node, FunctionNode | ast.Lambda)
    return node.args


def _stored_name(diff: MemberDiff, name: str) -> str:
    owner = diff.latest.definition.type
    return mangled(name, owner.code.co_name if owner.kind == "class" else None)


def _kept_defaults(
    diff: MemberDiff, function: FunctionType, renewed: Collection[str]
) -> dict[str, Any]:
    if not diff.old:
        return {}
    old, held = defaults(_arguments(diff.old.node)), default_values(function)
    return {
        stored: held[stored]
        for name, value in defaults(_arguments(diff.latest.node)).items()
        if (stored := _stored_name(diff, name)) in held
        and name not in renewed
        and fingerprints.as_statement(value) == fingerprints.as_statement(old.get(name))
    }


def _template(
    diff: MemberDiff, kept: dict[str, Any], scratch: Scratch, with_hints: bool
) -> FunctionType:
    """Make an empty function with the new signature, evaluating only the new defaults."""
    node = diff.latest.node
    assert node
    arguments = copy.deepcopy(_arguments(node))
    skipped = [v for name, v in defaults(arguments).items() if _stored_name(diff, name) in kept]
    blank = ast.Constant(None)
    arguments.defaults = [blank if value in skipped else value for value in arguments.defaults]
    arguments.kw_defaults = [blank if v in skipped else v for v in arguments.kw_defaults]
    definition: Any = ast.parse("def _(): pass").body[0]
    definition.name, definition.args = _TEMPLATE, arguments
    if with_hints:
        definition.returns = getattr(node, "returns", None)
        definition.type_params = getattr(node, "type_params", [])
    else:
        for parameter in parameters(arguments):
            parameter.annotation = None
    made: list[FunctionType] = []
    objects: dict[str, object] = {}
    capture = fragments.call_of(made.append, objects, ast.Name(_TEMPLATE, ast.Load()))
    scratch([fragments.placed_at(each, node) for each in (definition, capture)], objects)
    return made[0]


def _no_hints(format: int) -> dict[str, Any]:
    return {}


def _copy_hints(swap: CodeSwap, function: FunctionType, template: FunctionType) -> None:
    """Copy the new annotations to the function, and to wrappers that had the old ones."""
    transaction = swap.transaction
    for name in (_HINTS, "__type_params__"):
        if not hasattr(template, name):
            continue
        old, new = getattr(function, name), getattr(template, name)
        if new is None and old is not None:
            new = _no_hints  # None would leave the annotations that have been read
        transaction.journal.set_attribute(function, name, new)
        for holder in swap.finder.wrappers[function]:
            attributes = raw.own_dict(holder)
            if type(holder) is FunctionType:
                if "__wrapped__" in attributes and getattr(holder, name) is old:
                    transaction.journal.set_attribute(holder, name, new)
            elif attributes.get(name, raw.MISSING) is old:
                transaction.journal.protect_item(attributes, name)
                attributes[name] = new
