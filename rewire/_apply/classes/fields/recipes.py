"""Turns the new assignments of one constructor into recipes that serve old instances."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType
from typing import Any

from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.fields import instances, late
from rewire._apply.classes.fields.methods import methods_of
from rewire._apply.classes.fields.slicing import Constructor, Slice, variable_for
from rewire._apply.functions.signatures import default_values
from rewire._diff import renames
from rewire._diff.fingerprints import as_statement
from rewire._diff.names import mangled, path_of, uses_of
from rewire._diff.source import statements
from rewire._model import parts, raw
from rewire._model.notes import Code
from rewire._runtime import fragments
from rewire._runtime.old_calls import clone

ADVICE = "set it on them yourself, make them anew, or restart the program"


class Recipes:
    """Finds the recipes for one constructor, which is a method of `owner`."""

    def __init__(
        self,
        edit: ClassEdit,
        owner: type,
        new: Constructor,
        old: Constructor | None,
        all_old: list[Constructor],
    ) -> None:
        self.edit, self.owner, self.new = edit, owner, new
        assigned = {name for each in all_old for name in each.lines}
        if type(fields := raw.class_attribute(owner, "__dataclass_fields__")) is dict:
            assigned |= {name for name, field in fields.items() if field.init}
        self.wanted = [name for name in new.lines if name not in assigned or self._is_late(name)]
        self.wanted = [name for name in self.wanted if self._stored(name) not in edit.recipes]
        kept = new.kept_in_attributes().items()
        self.known = {variable: name for variable, name in kept if name not in self.wanted}
        self.old_parameters = old.parameters if old else []
        self.sources = self._sources(old)
        self.former_names = self._former_names(old) if old else {}
        edit.assigned.update(map(self._stored, new.lines))

    def find(self) -> None:
        for part in self.new.slices(self.wanted, self.known):
            recipe = self._recipe(part)
            for name in part.attributes:
                self.edit.recipes[self._stored(name)] = recipe
                self.edit.lines[self._stored(name)] = self.new.lines[name]

    def find_for_instances_with(self, signs: list[str]) -> None:
        """Serve only the instances that have one of the attributes which the old method set."""
        edit = self.edit
        for part in self.new.slices(self.wanted, self.known):
            recipe = self._recipe(part) if signs else ""
            for name in map(self._stored, part.attributes):
                line = edit.lines[name] = self.new.lines.get(name, self.new.node.lineno)
                if isinstance(recipe, late.Recipe):
                    edit.recipes[name] = late.Recipe(_only_with(signs, recipe.compute))
                else:
                    edit.journal.defer(self._note_if_missing, name, signs, line)

    def _note_if_missing(self, name: str, signs: list[str], line: int) -> None:
        edit = self.edit
        held = (parts.fields(each) for each in instances.old_instances(edit.transaction, edit.cls))
        if any(name not in own and (not signs or own.keys() & signs) for own in held):
            reason = f"instances lack it until `{self.new.node.name}` runs again"
            edit.note(Code.MISSING_ATTRIBUTE, reason, ADVICE, name, line)

    def _sources(self, old: Constructor | None) -> dict[str, tuple[str, ...]]:
        """Map arguments to the attributes in which earlier versions have kept them."""
        sources: dict[str, tuple[str, ...]] = {}
        for value in raw.class_dict(self.edit.cls).values():
            if raw.is_a(value, late.LateAttribute) and value.recipe:
                sources |= value.recipe.sources
        kept_before = old.kept_in_attributes() if old else {}
        for variable, name in kept_before.items():
            if variable in self.old_parameters:
                earlier = sources.get(variable, ())
                sources[variable] = tuple(dict.fromkeys((self._stored(name), *earlier)))
        return {name: kept for name, kept in sources.items() if name in self.new.parameters}

    def _former_names(self, old: Constructor) -> dict[str, str]:
        """Map new attributes to the lost ones that start alike, and whose uses they have taken."""
        values = self.new.initial_values()
        lost = {n: v for n, v in old.initial_values().items() if n not in self.new.lines}
        found: dict[str, str] = {}
        for name in self.wanted:
            for former, value in lost.items():
                if as_statement(value) == as_statement(values.get(name)):
                    if self._is_renamed(former, name):
                        found[self._stored(name)] = self._stored(former)
                        del lost[former]
                        break
                    if not uses_of(value).read_names & self.new.variables:
                        self.edit.journal.defer(self._note_if_state_is_left, former, name, value)
        return found

    def _note_if_state_is_left(self, former: str, name: str, initial: ast.expr) -> None:
        """Name what may be a rename, if an instance has changed the attribute that is gone."""
        edit, stored = self.edit, self._stored(former)
        try:
            start = ast.literal_eval(initial)
        except (ValueError, TypeError):
            start = raw.MISSING
        held = (parts.fields(each) for each in instances.old_instances(edit.transaction, edit.cls))
        if any(not raw.same_data(own.get(stored, start), start, containers=True) for own in held):
            reason = (
                f"old instances start it afresh: no edited use says that it is `{former}` renamed"
            )
            edit.note(Code.MISSING_ATTRIBUTE, reason, ADVICE, name, self.new.lines[name])

    def _is_renamed(self, former: str, name: str) -> bool:
        """Tell whether the uses of an attribute have gone to another, or to a property of it."""
        if method := methods_of(self.edit.new).get(former):
            return any(getattr(node, "attr", None) == name for node in ast.walk(method))
        plans = self.edit.transaction.edits.plans.values()
        return renames.is_renamed([(plan.old, plan.new) for plan in plans], former, name)

    def _stored(self, name: str) -> str:
        return mangled(name, self.owner.__name__)

    def _is_late(self, name: str) -> bool:
        current = raw.class_dict(self.edit.cls).get(self._stored(name))
        return raw.is_a(current, late.LateAttribute) and current.recipe is not None

    def _recipe(self, part: Slice) -> late.Recipe | str:
        new, scope = self.new, self.edit.scope
        given = self._defaults()
        sources = {n: kept for n, kept in self.sources.items() if n in part.variables}
        body = new.body_of(part)
        for name in sorted(part.variables):
            if name in self.known:
                kept = ast.Attribute(
                    ast.Name(new.instance, ast.Load()), self.known[name], ast.Load()
                )
                assignment = ast.Assign([ast.Name(name, ast.Store())], kept)
                body.insert(0, fragments.placed_at(assignment, body[0]))
            elif name in new.parameters and not (self._stored(name) in given or name in sources):
                if not _has_fallbacks(body, name):
                    return f"it needs the argument `{name}`"
                given[self._stored(name)] = object()
                for attribute in sorted(part.attributes):
                    reason = f"old instances get the default, as if `{name}` had said nothing of it"
                    self.edit.note(
                        Code.MISSING_ATTRIBUTE, reason, ADVICE, attribute, new.lines[attribute]
                    )
        results = {self._stored(name): variable_for(name) for name in part.attributes}
        own = {*new.variables, *map(variable_for, new.lines)}
        enclosing = self._enclosing_variables()
        code = fragments.compile_in_function(
            scope.swap.build, body, own | enclosing, (), self.owner.__name__, {}
        )
        shared = scope.captured_cells() | {"__class__": CellType(self.owner)}
        shared = {name: cell for name, cell in shared.items() if name not in own}
        if lost := sorted((enclosing - own - shared.keys()) & set(code.co_freevars)):
            return f"it needs `{lost[0]}`, which the class never captured"
        code = code.replace(co_name=new.node.name, co_qualname=scope.prefix + new.node.name)
        former = {name: old for name, old in self.former_names.items() if name in results}
        compute = _Computation(
            code, scope.namespace, shared, given, sources, new.instance, results, former
        )
        optional = any(map(self._is_optional, part.attributes))
        return late.Recipe(compute, sources, optional=optional)

    def _enclosing_variables(self) -> set[str]:
        return set(self.edit.scope.definition.code.co_freevars)

    def _is_optional(self, name: str) -> bool:
        """Tell whether a new instance may lack the attribute too."""
        source = self.edit.scope.swap.plan.new
        if not self.new.always_assigns(name):
            return True
        if "del" not in source.text:
            return False
        nodes = statements(source.tree.body, into_scopes=False)
        texts = ((node, source.text_of(node)) for node in nodes)
        suspects = (node for node, text in texts if "del" in text and name in text)
        return any(_deletes(part, name) for node in suspects for part in ast.walk(node))

    def _defaults(self) -> dict[str, Any]:
        name = self._stored(self.new.node.name)
        value = self.edit.body.get(name) if self.owner is self.edit.cls else None
        value = value or raw.class_dict(self.owner).get(name)
        while (inner := raw.own_dict(value).get("__wrapped__")) is not None:
            value = inner
        given = {}
        if type(value) is FunctionType:
            signature_change = self.edit.transaction.signatures.get(
                value
            )  # a new signature awaits the commit
            given = default_values(
                clone(value, signature_change.code) if signature_change else value
            )
        arguments = self.new.node.args
        if arguments.vararg and arguments.vararg.arg not in self.old_parameters:
            given[arguments.vararg.arg] = ()
        if arguments.kwarg and self._is_only_asked(arguments.kwarg.arg):
            given[arguments.kwarg.arg] = {}
        return given

    def _is_only_asked(self, keywords: str) -> bool:
        """Tell whether `**keywords` is new, or is used as in `keywords.get("size", 3)`."""
        return keywords not in self.old_parameters or any(
            path_of(node.func) in ((keywords, "get"), (keywords, "pop"))
            for node in ast.walk(self.new.node)
            if isinstance(node, ast.Call)
        )


def _only_with(
    signs: list[str], compute: Callable[[Any], dict[str, Any]]
) -> Callable[[Any], dict[str, Any]]:
    return lambda instance: compute(instance) if parts.fields(instance).keys() & signs else {}


def _deletes(node: ast.AST, attribute: str) -> bool:
    match node:
        case ast.Attribute(_, name, ast.Del()) | ast.Call(
            ast.Name("delattr"), [_, ast.Constant(name)]
        ):
            return bool(name == attribute)
    return False


def _has_fallbacks(body: list[ast.stmt], name: str) -> bool:
    """Tell whether a variable is only used as in `getattr(name, "option", default)`."""
    uses = 0
    for node in (node for statement in body for node in ast.walk(statement)):
        match node:
            case ast.Call(ast.Name("getattr"), [ast.Name(id=read), _, _]) if read == name:
                uses -= 1
            case ast.Name(id=read) if read == name:
                uses += 1
    return not uses


@dataclass
class _Computation:
    """Runs a slice of a constructor, in which every variable is a cell."""

    code: CodeType
    namespace: dict[str, Any]
    shared: dict[str, CellType]
    defaults: dict[str, Any]
    sources: dict[str, tuple[str, ...]]
    instance_name: str
    results: dict[str, str]  # the variable that stands for each attribute
    former_names: dict[str, str]

    def __call__(self, instance: object) -> dict[str, Any]:
        kept = {name: late.stored_value(instance, old) for name, old in self.former_names.items()}
        carried = {name: value for name, value in kept.items() if value is not raw.MISSING}
        return carried if carried.keys() == self.results.keys() else self._run(instance) | carried

    def _run(self, instance: object) -> dict[str, Any]:
        values = self.defaults | {self.instance_name: instance}
        for parameter, names in self.sources.items():
            kept = (late.stored_value(instance, name) for name in names)
            default = values.get(parameter, raw.MISSING)
            values[parameter] = next((each for each in kept if each is not raw.MISSING), default)
        given = {name: CellType(v) for name, v in values.items() if v is not raw.MISSING}
        known = self.shared | given
        cells = {name: known.get(name) or CellType() for name in self.code.co_freevars}
        FunctionType(self.code, self.namespace, None, None, tuple(cells.values()))()
        found = {name: raw.cell_value(cells[variable]) for name, variable in self.results.items()}
        return {name: value for name, value in found.items() if value is not raw.MISSING}
