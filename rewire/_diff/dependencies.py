"""What depends on what in one version of a module: its statements, functions and globals."""

import ast
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from rewire._bytecode import usage
from rewire._bytecode.definitions import MODULE, Definition, names_used
from rewire._bytecode.shapes import function_key
from rewire._diff.names import Uses, uses_of
from rewire._diff.runs import Run, Runs
from rewire._diff.source import FunctionNode, Outline, own_parts, statements
from rewire._diff.steps import Step, steps_of

# What Python itself calls to make an instance, and what a dataclass's `__init__` does.
_CONSTRUCTORS = ("__new__", "__init__", "__post_init__")


class RecordedStatement(NamedTuple):
    """A statement that has run."""

    step: Step
    run: Run
    prefix: str  # of the qualified names in its class


class DependencyGraph:
    """Links statements to the functions that ran under them, and those to the globals they use.

    The first kind of link is recorded. The second, and the links between functions, are read from
    the code, so they hold whatever a call may do.
    """

    def __init__(self, outline: Outline, flag: str) -> None:
        """Make the graph. `flag` is any flag of the module."""
        self._outline = outline
        self._flag = flag

    def key_of(self, definition: Definition) -> int:
        """Return the number by which a recording knows a function."""
        return function_key(self._flag, definition.descriptor)

    def statements(self, bodies: Mapping[str, Runs]) -> Iterator[RecordedStatement]:
        """Yield the statements that have run, at the top level and in classes."""
        todo = [(MODULE, self._outline.tree.body, "")]
        while todo:
            descriptor, body, prefix = todo.pop(0)
            runs = bodies.get(descriptor, {})
            for step in steps_of(self._outline, body):
                if run := runs.get(step.index):
                    yield RecordedStatement(step, run, prefix)
                    node = step.node
                    if isinstance(node, ast.ClassDef) and (
                        made := self._outline.definition_of(node)
                    ):
                        todo.append((made.descriptor, node.body, f"{prefix}{node.name}."))

    def functions_under(self, run: Run) -> list[Definition]:
        """Return the functions of this module that ran under a statement."""
        return [self._functions[key] for key in sorted(run.calls) if key in self._functions]

    def users_of(self, name: str) -> list[Definition]:
        """Return the functions that mention a global or an attribute."""
        return self._users.get(name, [])

    def readers_of(self, name: str) -> list[Definition]:
        """Return the functions that read a global."""
        return [f for f in self._users.get(name, ()) if name in usage.global_reads(f.code)]

    def fillers_of(self, name: str) -> list[Definition]:
        """Return the functions that put things into a global or an attribute of this name."""
        users = self._users.get(name, ())
        return [f for f in users if any(name in path for path in self.uses_in(f).fills)]

    def uses_in(self, function: Definition) -> Uses:
        """Return what a function's own statements use."""
        node = self._outline.node_of(function)
        if not isinstance(node, FunctionNode):
            return uses_of(getattr(node, "body", None))
        own = statements(node.body, into_scopes=False)
        return uses_of(*(p for s in own for p in (own_parts(s) if hasattr(s, "body") else [s])))

    def with_callers(self, causes: Mapping[Definition, str]) -> dict[Definition, str]:
        """Add each function and class whose call may reach one of these, with that one's label."""
        found, todo = dict(causes), list(causes)
        while todo:
            callee = todo.pop()
            for caller in self._may_call(callee):
                if caller not in found:
                    found[caller] = found[callee]
                    todo.append(caller)
        return found

    def _may_call(self, callee: Definition) -> Iterable[Definition]:
        parent, name = callee.parent, callee.code.co_name
        if parent is None or parent.kind == "function":
            return [parent] if parent else []
        users = self._users.get(name, ())
        if parent.kind == "module":
            return users
        methods = [user for user in users if user.type is parent]
        return [*methods, parent] if name in _CONSTRUCTORS else methods

    @cached_property
    def _functions(self) -> dict[int, Definition]:
        definitions = self._outline.root.walk()
        return {self.key_of(each): each for each in definitions if each.kind == "function"}

    @cached_property
    def _users(self) -> dict[str, list[Definition]]:
        """The functions that mention each global or attribute."""
        users = defaultdict(list)
        for function in self._functions.values():
            for name in names_used(function.code):
                users[name].append(function)
        return users
