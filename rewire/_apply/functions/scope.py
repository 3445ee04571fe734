"""Where statements run and bind: a module's namespace here, a class's in `classes`."""

import ast
import builtins
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.user_code import Raised
from rewire._bytecode.shapes import FLAG_PREFIX
from rewire._diff.names import uses_of
from rewire._model import raw
from rewire._model.events import Statement
from rewire._runtime import fragments, thread_bound


class Scope(ABC):
    """Names are as the source spells them. An unbound one reads as MISSING."""

    prefix = ""  # of its members' qualified names
    holder: Any

    def __init__(self, swap: CodeSwap) -> None:
        self.swap = swap
        self.transaction = swap.transaction
        self.namespace = swap.history.namespace
        self.written: set[str] = set()
        self.is_rerun = False
        self.earlier: dict[str, Any] = {}
        # Whether a fresh start would not have bound a name here yet, when it reaches a statement.
        self.is_unbound_at: Callable[[str, ast.stmt], bool] = lambda name, node: False

    @abstractmethod
    def get(self, name: str) -> Any: ...

    @abstractmethod
    def original(self, name: str) -> Any:
        """Return what a name held before the batch."""

    @abstractmethod
    def bind(self, name: str, value: object) -> None: ...

    @abstractmethod
    def remove(self, name: str) -> None:
        """Take away a name that the source no longer binds."""

    @abstractmethod
    def annotate(self, name: str, hint: object) -> None:
        """Set a name's annotation. MISSING removes it."""

    @abstractmethod
    def execute(
        self, body: list[ast.stmt], objects: dict[str, object], binds: Collection[str] | None
    ) -> None:
        """Run statements that bind `binds`. With None, whatever they bind is thrown away."""

    def order_hints(self, names: list[str]) -> None:  # noqa: B027  # a class edit does it later
        """Put the annotations in the order of the source."""

    def class_body(self) -> tuple[ast.ClassDef | None, dict[str, Any]]:
        """Return the class statement around the statements, and what they can read there."""
        return None, {}

    def stored_name(self, name: str) -> str:
        return name

    def lookup(self, name: str) -> Any:
        value = self.get(name)
        return self.lookup_outside(name) if value is raw.MISSING else value

    def lookup_outside(self, name: str) -> Any:
        return vars(builtins).get(name, raw.MISSING)

    def lookup_original(self, name: str) -> Any:
        value = self.original(name)
        if value is raw.MISSING:
            value = self.transaction.values.original(self.namespace, name, raw.MISSING)
        return self.lookup_outside(name) if value is raw.MISSING else value

    def outer_meanings(self, body: list[ast.stmt]) -> dict[str, Any]:
        """Return what names mean above their binding, as `list` does above `def list`."""
        uses = uses_of(*body)
        return {
            name: value
            for name in {path[0] for path in uses.reads | uses.hints}
            if (value := self.lookup_outside(name)) is not raw.MISSING
            and self.get(name) is not raw.MISSING
            and not name.startswith("__")
            and self.is_unbound_at(name, body[0])
        }

    def scratch(self, body: list[ast.stmt], objects: dict[str, object]) -> None:
        self.execute(body, objects, None)

    def evaluate(self, expression: ast.expr) -> Any:
        results: list[object] = []
        objects: dict[str, object] = {}
        capture = fragments.call_of(results.append, objects, expression)
        self.scratch([fragments.placed_at(capture, expression)], objects)
        return results[0]

    def hint(self, expression: ast.expr) -> Any:
        try:
            return self.evaluate(expression)
        except Raised as raised:
            # From 3.14 an annotation may name what does not exist yet.
            if sys.version_info >= (3, 14) and isinstance(raised.error, NameError):
                return ast.unparse(expression)
            raise

    @contextmanager
    def running(self, node: ast.stmt, *, binding: bool) -> Iterator[None]:
        """Blame a statement for errors, and see to the effects that it may have."""
        outline, uses = self.swap.plan.new, uses_of(node)
        not_undone = uses.fills - {path[:-1] for path in uses.stores}  # a rollback takes those back
        is_called = uses.has_call or isinstance(node, ast.ClassDef)
        has_effects = is_called or not_undone or isinstance(node, ast.Import | ast.ImportFrom)
        counts = binding and bool(has_effects) and not isinstance(node, ast.If | ast.Try)
        text = outline.lines[node.lineno - 1].strip()
        statement = Statement(outline.filename, node.lineno, text)
        user_code = self.transaction.user_code
        if not counts or isinstance(node, ast.With):  # the statements in it are observed
            with user_code.running(statement, has_effects=counts):
                yield
        else:
            journal, signatures = self.transaction.journal, self.transaction.signatures
            with user_code.observed(statement, journal, signatures, self.class_body()[1]):
                yield


class _Covering(dict[str, Any]):
    """Local names that are read in place of a namespace's, until they are bound there."""

    def __init__(self, names: dict[str, Any], namespace: dict[str, Any]) -> None:
        super().__init__(names)
        self._namespace = namespace

    def __setitem__(self, name: str, value: object) -> None:
        self.pop(name, None)
        self._namespace[name] = value

    def __delitem__(self, name: str) -> None:
        del self._namespace[name]


class ModuleScope(Scope):
    """Runs statements in a module's namespace, and journals what they bind."""

    def __init__(self, swap: CodeSwap, earlier: Collection[str] | None = None) -> None:
        """Open the scope. For a later run in a batch, `earlier` are the names bound so far."""
        super().__init__(swap)
        self.holder = self.namespace
        self.is_rerun = earlier is not None
        self.earlier = {name: self.get(name) for name in earlier or ()}

    def get(self, name: str) -> Any:
        return self.namespace.get(name, raw.MISSING)

    def original(self, name: str) -> Any:
        if name in self.earlier:
            return self.earlier[name]
        return self.transaction.values.original(self.namespace, name, self.get(name))

    def bind(self, name: str, value: object) -> None:
        self._protect(name)
        if value is raw.MISSING:
            self.namespace.pop(name, None)
        else:
            self.namespace[name] = value

    def remove(self, name: str) -> None:
        value = self.get(name)
        if value is not raw.MISSING and not self._is_submodule(name, value):
            self.transaction.values.remember(self.namespace, name, value)
            self.transaction.values.mark_removed(self.namespace, name)
            self.transaction.values.published.append((self.namespace, name))
            self.transaction.journal.at_commit(self.namespace.pop, name, None)

    def annotate(self, name: str, hint: object) -> None:
        self._settle_lazy_hints()
        if type(self.get("__annotations__")) is not dict:
            if hint is raw.MISSING:
                return
            self.transaction.journal.protect_item(self.namespace, "__annotations__")
            self.namespace["__annotations__"] = {}
        hints = self.namespace["__annotations__"]
        self.transaction.journal.protect_item(hints, name)
        if hint is raw.MISSING:
            hints.pop(name, None)
        else:
            hints[name] = hint

    def order_hints(self, names: list[str]) -> None:
        if type(hints := self.get("__annotations__")) is dict:
            ordered = {name: hints[name] for name in names if name in hints} | hints
            if list(ordered) != list(hints):
                self.transaction.journal.protect_contents(hints)
                hints.clear()
                hints.update(ordered)

    def _settle_lazy_hints(self) -> None:
        """Turn a module's lazy annotations into a dict.

        From 3.14 a function computes a module's annotations, and it knows only the old ones.
        """
        if sys.version_info >= (3, 14) and callable(compute := self.namespace.get("__annotate__")):
            from annotationlib import Format, call_annotate_function

            self.transaction.journal.protect_item(self.namespace, "__annotate__")
            self.transaction.journal.protect_item(self.namespace, "__annotations__")
            if "__annotations__" not in self.namespace:
                hints = call_annotate_function(compute, Format.FORWARDREF)
                self.namespace["__annotations__"] = hints
            del self.namespace["__annotate__"]

    def execute(
        self, body: list[ast.stmt], objects: dict[str, object], binds: Collection[str] | None
    ) -> None:
        code = fragments.compile_top_level(self.swap.build, body, objects)
        namespace = self.namespace
        self.transaction.user_code.show_new_code()
        for name in binds or ():
            self._protect(name)
        count = len(namespace)
        local = self.outer_meanings(body)
        if binds is not None:
            local = _Covering(local, namespace) if local else namespace
        in_its_thread = thread_bound.runner_for(self.swap.history.module, body)
        try:
            with self.running(body[0], binding=binds is not None):
                if in_its_thread:
                    if observation := self.transaction.user_code.last_observation:
                        observation.obstacle = "it runs in another thread, unobserved"
                    in_its_thread(lambda: exec(code, namespace, local))
                else:
                    exec(code, namespace, local)
        finally:
            if len(namespace) > count:
                self._protect_unexpected(list(namespace)[count:])

    def _protect_unexpected(self, new_names: list[Any]) -> None:
        """Journal the names that a statement has bound in ways that its text does not show."""
        for name in new_names:
            hidden = type(name) is not str or name.startswith(FLAG_PREFIX)
            if not (hidden or name in self.written or self._is_submodule(name, self.get(name))):
                self._protect(name, raw.MISSING)

    def _protect(self, name: str, *known: object) -> None:
        if name not in self.written:
            self.written.add(name)
            value = known[0] if known else self.get(name)
            self.transaction.values.remember(self.namespace, name, value)
            if value is raw.MISSING:
                self.transaction.journal.on_rollback(self.namespace.pop, name, None)
            else:
                self.transaction.journal.on_rollback(self.namespace.__setitem__, name, value)

    def _is_submodule(self, name: str, value: object) -> bool:
        """Tell whether the import system has bound the name, whatever the package's source says."""
        return sys.modules.get(f"{self.namespace.get('__name__')}.{name}", raw.MISSING) is value
