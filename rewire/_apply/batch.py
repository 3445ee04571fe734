"""A reload: some files' new sources, applied to the running program whole or not at all."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import decode_source
from typing import Any

from rewire._apply import precompile, relocation
from rewire._apply.callers import OldCallers
from rewire._apply.classes.moves import follow_moving_classes
from rewire._apply.collector import few_collections
from rewire._apply.failures import failure_of, syntax_failure
from rewire._apply.functions.moves import forward_moved_functions, note_moved_state
from rewire._apply.functions.swap import history_of
from rewire._apply.graph import ImportGraph
from rewire._apply.journal.transaction import Participant, Raised, Transaction
from rewire._apply.schedule import Schedule
from rewire._apply.update import ModuleUpdate, show_in_tracebacks
from rewire._diff.plan import Plan
from rewire._diff.source import Outline
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._loading.summary import summarise
from rewire._model import raw
from rewire._model.events import Change, Event, Failure, FileEdit, Note, Reload, Statement
from rewire._runtime import old_calls


def reload_sources(
    sources: Mapping[str, bytes],
    *,
    relink: bool = True,
    participants: Sequence[Participant] = (),
    dry_run: bool = False,
    on_statement: Callable[[Statement | None], None] | None = None,
    emit: Callable[[Event], None] | None = None,
) -> Reload:
    """`sources` are by real path. `emit` gets the notes that come to light later."""
    started = time.perf_counter()
    paths = {
        module: path
        for path, source in sorted(sources.items(), key=_is_new_place)
        for module in relocation.modules_for(path)
        if (module.source != source or module.path != path) and not _failed_to_import(module)
    }
    edited = {module: sources[path] for module, path in paths.items()}
    if not edited:
        return Reload()
    files = {
        path: FileEdit(
            relocation.filename_of(module, path), _text(module.source), _text(sources[path])
        )
        for module, path in paths.items()
    }
    batch = _Batch(Transaction(relink, participants, on_statement), emit, paths)
    with few_collections(), old_calls.set_aside():
        failure = batch.attempt(edited, dry_run)
    if failure:
        for module in edited:  # the file has moved on, and the running code has not
            show_in_tracebacks(module.filename, _text(module.source))
        return Reload(tuple(files.values()), failure=failure, seconds=time.perf_counter() - started)
    changes, notes = _in_order(batch.transaction.changes), batch.transaction.notes
    histories = [update.history for update in batch.updates.values()]
    seconds = batch.committed_at - started
    del batch  # it holds the old code
    for history in histories:
        history.forget_dead_versions()
    return Reload(tuple(files.values()), changes, notes, seconds=seconds)


class _Batch:
    def __init__(
        self,
        transaction: Transaction,
        emit: Callable[[Event], None] | None,
        paths: dict[LoadedModule, str],
    ) -> None:
        self.transaction = transaction
        self.emit = emit
        self.updates: dict[LoadedModule, ModuleUpdate] = {}
        self.committed_at = 0.0
        self._paths = paths

    def attempt(self, edited: dict[LoadedModule, bytes], dry_run: bool) -> Failure | None:
        transaction = self.transaction
        outlines = {}
        for module, source in edited.items():
            filename = relocation.filename_of(module, self._paths[module])
            try:
                outlines[module] = precompile.outline_of(source, filename)
            except precompile.COMPILE_ERRORS as error:
                return syntax_failure(error, filename)
        start = Statement(next(iter(edited)).filename, 0, "")
        try:
            plans = {module: self._plan(module, outline) for module, outline in outlines.items()}
            if dry_run:
                for module, plan in plans.items():
                    transaction.change(plan.member_changes(module.name))
                    transaction.change(plan.statement_changes(module.name))
                self.committed_at = time.perf_counter()
                return None
            with self._threads_of_statements():
                self._apply(plans)
        except BaseException as error:
            failure = failure_of(error, transaction.place or start, transaction.ran)
            transaction.rollback()
            cause = error.error if isinstance(error, Raised) else error
            if type(cause) is KeyboardInterrupt and _in_main_thread():
                raise cause from None
            return failure
        errors = transaction.commit()
        self.committed_at = time.perf_counter()
        for review in [self._old_callers.review, *(each.review for each in self.updates.values())]:
            try:
                review()
            except Exception as error:
                errors.append(error)
        for fault in errors:
            reason = f"a step that follows the switch failed with {fault!r}"
            transaction.note(Note("rewire", start.file, 0, reason, "please report this"))
        return None

    def _plan(self, module: LoadedModule, outline: Outline) -> Plan:
        history = history_of(module)
        history.emit = self.emit
        return Plan(history.outline, outline, history.retired_descriptors())

    def _apply(self, plans: dict[LoadedModule, Plan]) -> None:
        transaction = self.transaction
        lone = len(plans) == 1
        for module, path in self._paths.items():
            if path != module.path:
                relocation.relocate(transaction, module, path)
        graph = ImportGraph({m: summarise(p.new.root.code) for m, p in plans.items() if not lone})
        imported: list[LoadedModule] = []
        follow_moving_classes(transaction, plans, imported)
        for module, plan in plans.items():
            self.updates[module] = ModuleUpdate(transaction, history_of(module), plan)
        self._old_callers = OldCallers(transaction, [each.swap for each in self.updates.values()])
        for participant in transaction.participants:
            participant.begin(transaction)
        registry.on_load.append(imported.append)
        try:
            Schedule(transaction, graph, self.updates, self._follower).run()
        finally:
            registry.on_load.remove(imported.append)
        for last_step in transaction.last_steps:
            last_step()
        arrivals = [update.added_definitions() for update in self.updates.values()]
        arrivals += [_defined_in(module) for module in imported]
        for update in self.updates.values():
            forward_moved_functions(update.swap, arrivals)
            note_moved_state(
                update.swap, [*imported, *(m for m in plans if m is not update.history.module)]
            )
        with transaction.signatures_shown():
            for participant in transaction.participants:
                participant.finish(transaction)
        for update in self.updates.values():
            update.prepare_commit()
        if not getattr(sys, "_is_gil_enabled", lambda: True)():
            transaction.show_new_code()  # then only the stage's one store is atomic
        self._old_callers.prepare_commit([update.swap for update in self.updates.values()])

    def _follower(self, module: LoadedModule) -> ModuleUpdate | None:
        if _failed_to_import(module):
            return None
        history = history_of(module)
        return ModuleUpdate(self.transaction, history, Plan(outline := history.outline, outline))

    @contextmanager
    def _threads_of_statements(self) -> Iterator[None]:
        """A thread that a statement starts works for it, and so sees the new code too."""
        stage = self.transaction.stage
        thread_class: Any = raw.own_dict(sys.modules.get("threading")).get("Thread")  # not our copy
        if thread_class is None:
            yield
            return
        start = thread_class.start

        def start_for_the_batch(thread: Any) -> None:
            if stage.shows_new_code():
                stage.started_threads.append(thread)
            start(thread)

        self.transaction.before_user_code.append(
            lambda: setattr(thread_class, "start", start_for_the_batch)
        )
        try:
            yield
        finally:
            if thread_class.start is start_for_the_batch:
                thread_class.start = start


def _is_new_place(item: tuple[str, bytes]) -> bool:
    return not registry.modules_at(item[0])


def _in_main_thread() -> bool:
    frame = sys._getframe()
    while frame.f_back:
        frame = frame.f_back
    return frame.f_globals.get("__name__") in ("__main__", "runpy")


def _failed_to_import(module: LoadedModule) -> bool:
    """The namespace of an import that raised lingers until it is collected."""
    current = sys.modules.get(module.name)
    if current is not None and getattr(type(current), "__name__", "") != "module":
        return False  # it put another object in its place
    if current is not None and vars(current) is module.namespace:
        return False
    plan = Plan(outline := history_of(module).outline, outline).body
    last = {name: steps[-1] for name, steps in plan.new_binders.items()}
    return any(
        name not in module.namespace and not step.parent and not hasattr(step.node, "orelse")
        for name, step in last.items()
        if name not in step.uses.deletes
    )


def _defined_in(module: LoadedModule) -> dict[str, Any]:
    names = (child.code.co_name for child in history_of(module).outline.root.children)
    return {name: module.namespace[name] for name in names if name in module.namespace}


def _text(source: bytes) -> str:
    try:
        return decode_source(source)
    except (SyntaxError, ValueError, LookupError):
        return source.decode(errors="replace")


def _in_order(changes: list[Change]) -> tuple[Change, ...]:
    """One for each thing, by file and line. What is said first about a thing stands."""
    unique: dict[tuple[str, str, int | None], Change] = {}
    for change in changes:
        line = change.line if change.what in ("function", "method", "statement") else None
        unique.setdefault((change.file, change.name, line), change)
    files = list(dict.fromkeys(change.file for change in changes))
    return tuple(sorted(unique.values(), key=lambda c: (files.index(c.file), c.line)))
