"""Running a batch's modules in the order in which a fresh start would.

Each starts when something first imports it, and goes on once its own imports are through. Only that
order gets round the cycles of a real package, in which a name must be bound before some import.
"""

import _frozen_importlib
import builtins
import os
from _thread import get_ident
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rewire._apply.import_graph import ImportGraph
from rewire._apply.journal.transaction import Transaction
from rewire._apply.journal.user_code import Raised
from rewire._apply.statements.context import ClassServices
from rewire._apply.update import ModuleUpdate
from rewire._loading.registry import LoadedModule
from rewire._loading.summary import absolute
from rewire._model.deputies import acting_ident
from rewire._model.notes import Code

# Values that go round an import cycle settle at once, or never.
_MOST_RUNS = 4
# Each level takes more frames than an import does, so beyond this, dependencies simply go first.
_DEEPEST_NESTING = 16


class Schedule:
    """Runs the updates of a batch's modules, and of those that their new values reach."""

    def __init__(
        self,
        transaction: Transaction,
        graph: ImportGraph,
        classes: ClassServices,
        updates: dict[LoadedModule, ModuleUpdate],
        follower: Callable[[LoadedModule], ModuleUpdate | None],
    ) -> None:
        """Queue the updates. `follower` makes one for a module that only values reach."""
        self._transaction = transaction
        self._graph = graph
        self._classes = classes
        self._updates = updates
        self._follower = follower
        self._waiting = dict.fromkeys(updates)
        self._in_progress: list[LoadedModule] = []
        self._passed: set[LoadedModule] = set()
        self._is_nesting = False  # not while values only spread
        self._spread = 0  # how many of the published names have been followed
        self._error: BaseException | None = None

    @property
    def has_waiting(self) -> bool:
        return self._is_nesting and bool(self._waiting)

    def run(self) -> None:
        if len(self._waiting) > 1:
            edited = list(self._waiting)
            self._is_nesting = True
            with self._imports_noticed():
                # One that is not edited may still be where a cycle is entered.
                for module in self._graph.modules:
                    while edited and edited[-1] not in self._waiting:
                        edited.pop()
                    if edited:
                        self._reach(module)
            self._is_nesting = False
        while self._waiting:
            self._run(self._graph.first(self._waiting))

    def settle(self, names: Iterable[str]) -> None:
        """Bring the modules that an import names up to date, as importing them would."""
        if not self.has_waiting:
            return
        for name in names:
            parts = name.split(".")
            for count in range(1, len(parts) + 1):
                if module := self._graph.named(".".join(parts[:count])):
                    self._reach(module)

    def _reach(self, target: LoadedModule) -> None:
        is_deep = len(self._in_progress) >= _DEEPEST_NESTING

        def must_be_crossed(module: LoadedModule) -> bool:
            return is_deep or module not in self._waiting

        for module in self._graph.finishing_order([target], self._passed, must_be_crossed):
            if module in self._waiting:
                self._run(module)
        if target in self._waiting:
            self._run(target)

    def _run(self, module: LoadedModule) -> None:
        del self._waiting[module]
        update = self._updates.get(module) or self._follower(module)
        if update is None:
            return
        self._updates[module] = update
        self._passed.add(module)
        if self._in_progress:
            self._updates[self._in_progress[-1]].publish()
        self._in_progress.append(module)
        try:
            if update.plan.members or os.path.exists(module.path):
                update.run(self, self._classes)
            else:
                self._run_orphan(update)
        except BaseException as error:
            self._error = self._error or error
            raise
        finally:
            self._in_progress.pop()
        if self._error:  # an importer's `except` has caught it
            raise self._error
        published = self._transaction.values.published
        news, self._spread = published[self._spread :], len(published)
        for user in self._graph.users_of(news):
            runs = len(self._updates[user].runs) if user in self._updates else 0
            if runs < _MOST_RUNS and user not in self._in_progress:
                self._waiting[user] = None

    def _run_orphan(self, update: ModuleUpdate) -> None:
        """Update a module whose file is gone, and only name a failure.

        Nobody can fix a module whose file is gone, so it must not hold the others back.
        """
        try:
            with self._transaction.savepoint():
                update.run(self, self._classes)
        except Raised as raised:
            place, name = raised.statement, update.history.module.name
            reason = f"stale: its file is gone, and it cannot follow the others: {raised.error!r}"
            advice = "restart the program to be rid of it"
            self._transaction.report.note(
                Code.DELETED_MODULE.note(name, place.file, place.line, reason, advice)
            )

    @contextmanager
    def _imports_noticed(self) -> Iterator[None]:
        """Bring a waiting module up to date when anything in the block imports it.

        A new file, or a function that a statement calls, may import a module that waits.
        """
        thread = get_ident()
        builtin, bootstrap = vars(builtins), vars(_frozen_importlib)
        statement, function = builtin["__import__"], bootstrap["_gcd_import"]

        def notice(name: str, package: str | None, level: int, taken: Iterable[str] = ()) -> None:
            if self._waiting and acting_ident() == thread:
                if base := absolute("." * level + name, package):
                    self.settle([base, *(f"{base}.{each}" for each in taken)])

        def by_statement(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> Any:
            notice(name, globals.get("__package__") if level else None, level, fromlist or ())
            return statement(name, globals, locals, fromlist, level)

        def by_import_module(name: str, package: str | None = None, level: int = 0) -> Any:
            notice(name, package, level)
            return function(name, package, level)

        def install() -> None:
            if thread:
                builtin["__import__"], bootstrap["_gcd_import"] = by_statement, by_import_module

        self._transaction.user_code.before_first(install)
        try:
            yield
        finally:
            thread = 0
            if builtin["__import__"] is by_statement:
                builtin["__import__"] = statement
            bootstrap["_gcd_import"] = function
