"""A reload: some files' new sources, applied to the running program whole or not at all."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import decode_source
from typing import Any, Protocol

from rewire._apply import precompile, relocation
from rewire._apply.callers import OldCallers
from rewire._apply.classes import deleted
from rewire._apply.classes.adapters import Adapters
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.moves import ClassMoves
from rewire._apply.collector import few_collections
from rewire._apply.derived.baselines import Baselines
from rewire._apply.derived.likeness import Likeness
from rewire._apply.failures import failure_of, is_a_slip, syntax_failure
from rewire._apply.functions.caches import Caches
from rewire._apply.functions.moves import forward_moved_functions, note_moved_state
from rewire._apply.import_graph import ImportGraph
from rewire._apply.journal.transaction import Transaction
from rewire._apply.journal.user_code import Raised, UserCode
from rewire._apply.prediction.completeness import Completeness
from rewire._apply.prediction.data_files import values_from_changed_files
from rewire._apply.prediction.reach import Reach
from rewire._apply.prediction.trials import BaselineTrials
from rewire._apply.schedule import Schedule
from rewire._apply.statements.context import ClassServices
from rewire._apply.update import ModuleUpdate
from rewire._diff.plan import Plan
from rewire._diff.source import Outline
from rewire._loading import registry
from rewire._loading.overlay import show_in_tracebacks
from rewire._loading.registry import LoadedModule
from rewire._loading.summary import summarise
from rewire._model import raw, recursion
from rewire._model.events import Event, Failure, FileEdit, Note, Reload, Statement
from rewire._model.notes import Code
from rewire._runtime import old_calls
from rewire._runtime.applied import AppliedBatch
from rewire._runtime.outlook import frames_of
from rewire._runtime.switching import history_of


class Participant(Protocol):
    """Takes part in a batch, for whatever has derived something from the old code.

    Either method may raise Refusal to keep the batch from landing.
    """

    @property
    def adapters(self) -> Sequence[ClassAdapter]: ...

    def join(self, batch: "BatchUpdate") -> None:
        """Get ready to be asked for adapters."""

    def begin(self, batch: "BatchUpdate") -> None:
        """Act before any statement runs. The edits of functions are known."""

    def finish(self, batch: "BatchUpdate") -> None:
        """Act after the statements have run, and before the commit."""


def reload_sources(
    sources: Mapping[str, bytes],
    *,
    diagnose: Callable[[AppliedBatch], Iterable[Note]],
    relink: bool = True,
    participants: Sequence[Participant] = (),
    dry_run: bool = False,
    must_be_complete: bool = False,
    on_statement: Callable[[Statement | None], None] | None = None,
    emit: Callable[[Event], None] | None = None,
) -> Reload:
    """Apply sources, which are given by real path, and return what happened.

    `diagnose` looks at a batch that has landed. `emit` gets the notes that come to light later.
    With `must_be_complete`, a batch is refused if a fresh start might give something else.
    """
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
    batch = BatchUpdate(Transaction(UserCode(on_statement)), paths, participants, relink, emit)
    batch.must_be_complete = must_be_complete
    with few_collections(), recursion.limit_restored(), old_calls.set_aside():
        failure = batch.attempt(edited, dry_run)
        if not (failure or dry_run):
            batch.review(diagnose, started)
    report, heap = batch.transaction.report, batch.transaction.heap
    if failure:
        for module in edited:  # the file has moved on, and the running code has not
            show_in_tracebacks(module.filename, module.source)
        outcome = Reload(notes=tuple(batch.faults), failure=failure)
    else:
        outcome = Reload(changes=report.changes_in_order(), notes=(*report.notes, *batch.faults))
    seconds = (batch.committed_at or time.perf_counter()) - started
    histories = [update.history for update in batch.updates.values()]
    deleted_classes = [] if failure else batch.deleted_classes
    batch.release()  # it holds the old code
    del batch, report
    for history in histories:
        history.forget_dead_versions()
    if deleted_classes:
        heap.thaw()
        heap.release()
        outcome = replace(outcome, notes=(*outcome.notes, *deleted.settle(deleted_classes)))
    heap.freeze_again()
    return replace(outcome, files=tuple(files.values()), seconds=seconds)


class BatchUpdate:
    """Takes saved files through the steps of a reload: plan, stage, run statements, commit."""

    def __init__(
        self,
        transaction: Transaction,
        paths: dict[LoadedModule, str],
        participants: Sequence[Participant],
        relink: bool,
        emit: Callable[[Event], None] | None,
    ) -> None:
        self.transaction = transaction
        self.updates: dict[LoadedModule, ModuleUpdate] = {}
        self.faults: list[Note] = []
        self.deleted_classes: list[deleted.DeletedClass] = []
        self.committed_at = 0.0
        self.must_be_complete = False
        self._paths = paths
        self._participants = participants
        self._relink = relink
        self._emit = emit

    def attempt(self, edited: dict[LoadedModule, bytes], dry_run: bool) -> Failure | None:
        """Apply the sources, and return why that failed if it did."""
        journal, user_code = self.transaction.journal, self.transaction.user_code
        outlines = {}
        for module, source in edited.items():
            filename = relocation.filename_of(module, self._paths[module])
            try:
                outlines[module] = precompile.outline_of(module, source, filename)
            except precompile.COMPILE_ERRORS as error:
                return syntax_failure(error, filename, source)
        start = Statement(next(iter(edited)).filename, 0, "")
        journal.at_commit(setattr, user_code.stage, "committed", True)
        try:
            plans = {module: self._plan(module, outline) for module, outline in outlines.items()}
            if dry_run:
                for module, plan in plans.items():
                    self.transaction.report.change(plan.member_changes(module.name))
                    self.transaction.report.change(plan.statement_changes(module.name))
                return None
            with self._threads_of_statements():
                self._apply(plans)
        except BaseException as error:
            failure = failure_of(error, user_code.place or start, user_code.ran)
            if self.must_be_complete and failure.kind == "raised" and not is_a_slip(error):
                failure = replace(failure, kind="impossible")
            journal.at_end(user_code.stage.over.set)
            self._name_faults(journal.rollback(), "a change could not be taken back")
            cause = error.error if isinstance(error, Raised) else error
            if type(cause) is KeyboardInterrupt and _in_main_thread():
                raise cause from None
            return failure
        journal.at_end(user_code.stage.over.set)
        errors = journal.commit()
        self.committed_at = time.perf_counter()
        self.transaction.heap.release()
        self._name_faults(errors, "a step that follows the switch failed")
        return None

    def review(self, diagnose: Callable[[AppliedBatch], Iterable[Note]], started: float) -> None:
        """Name what is left behind. The program does not wait for this."""
        report = self.transaction.report
        try:
            self._old_callers.review()
            modules = [update.applied() for update in self.updates.values()]
            named = {(note.file, note.line, note.name) for note in report.notes}
            applied = AppliedBatch(modules, report.changes, report.followed_functions, started)
            for note in (*diagnose(applied), *values_from_changed_files(self.transaction)):
                if (note.file, note.line, note.name) not in named:
                    report.note(note)
        except Exception as error:
            self._name_faults([error], "the search for what is left stale failed")

    def update_of(self, module: LoadedModule) -> ModuleUpdate:
        """Return a module's update. One that is not edited is drawn into the batch."""
        if module not in self.updates:
            outline = history_of(module).outline
            self._add_update(module, Plan(outline, outline))
        return self.updates[module]

    def release(self) -> None:
        """Let go of all that the batch has replaced, which cycles among its parts would keep."""
        transaction = self.transaction
        transaction.heap.release()
        transaction.signatures.clear()
        transaction.values.clear()
        transaction.edits.merged.clear()
        transaction.edits.lingering.clear()
        self.updates.clear()

    def _name_faults(self, errors: list[Exception], what: str) -> None:
        filename = next(iter(self._paths)).filename
        advice = "please report this, and restart the program"
        for error in errors:
            reason = f"{what}: {error!r}"
            self.faults.append(Code.INTERNAL_FAULT.note("rewire", filename, 0, reason, advice))

    def _add_update(self, module: LoadedModule, plan: Plan) -> None:
        history = history_of(module)
        self.updates[module] = ModuleUpdate(self.transaction, history, plan, relink=self._relink)

    def _plan(self, module: LoadedModule, outline: Outline) -> Plan:
        history = history_of(module)
        history.emit = self._emit
        return Plan(history.outline, outline, history.retired_descriptors())

    def _apply(self, plans: dict[LoadedModule, Plan]) -> None:
        transaction = self.transaction
        lone = len(plans) == 1
        for module, path in self._paths.items():
            if path != module.path:
                relocation.relocate(transaction.journal, module, path)
        graph = ImportGraph({m: summarise(p.new.root.code) for m, p in plans.items() if not lone})
        participants = self._participants
        for participant in participants:
            participant.join(self)
        adapters = Adapters(lambda: (each for part in participants for each in part.adapters))
        baselines = Baselines()
        transaction.journal.at_end(baselines.release)
        classes = ClassServices(adapters, ClassMoves(transaction, adapters, plans), baselines)
        imported, self.deleted_classes = classes.moves.imported, classes.moves.maybe_held
        caches, reach = Caches(transaction), Reach(plans, graph)
        reach.spread(caches)
        completeness = Completeness(transaction, reach, graph) if self.must_be_complete else None
        if completeness:
            completeness.check_before_statements()
        trials = BaselineTrials(reach, baselines, adapters)
        reached = trials.run(transaction.journal)
        for module, plan in (plans | reached).items():
            if not _failed_to_import(module):
                self._add_update(module, plan)
        caches.empty()
        self._old_callers = OldCallers(transaction, [each.swap for each in self.updates.values()])
        for participant in self._participants:
            participant.begin(self)
        registry.on_load.append(imported.append)
        try:
            Schedule(transaction, graph, classes, self.updates, self._follower).run()
        finally:
            registry.on_load.remove(imported.append)
        classes.moves.finish({module: update.swap for module, update in self.updates.items()})
        trials.name_stale_subclasses(transaction)
        baselines.release()  # what the trials made would pass for old instances
        for module, edit in trials.initial_values:
            edit.apply(self.update_of(module).swap)
        transaction.journal.run_deferred()
        trials.initial_values.clear()
        caches.name_the_others(reach.suspects.edited_functions)
        arrivals = [update.added_definitions() for update in self.updates.values()]
        arrivals += [_defined_in(module) for module in imported]
        for update in self.updates.values():
            forward_moved_functions(update.swap, arrivals)
            others = [*imported, *(m for m in plans if m is not update.history.module)]
            note_moved_state(update.swap, others, Likeness().are_alike)
        with transaction.signatures.shown():
            for participant in self._participants:
                participant.finish(self)
        if completeness:
            completeness.check_after_statements(imported)
        for update in self.updates.values():
            update.prepare_commit()
        if not getattr(sys, "_is_gil_enabled", lambda: True)():
            transaction.user_code.show_new_code()  # then only the stage's one store is atomic
        self._old_callers.prepare_commit([update.swap for update in self.updates.values()])

    def _follower(self, module: LoadedModule) -> ModuleUpdate | None:
        return None if _failed_to_import(module) else self.update_of(module)

    @contextmanager
    def _threads_of_statements(self) -> Iterator[None]:
        """Show the new code to the threads that statements start, since they work for them."""
        stage = self.transaction.user_code.stage
        thread_class: Any = raw.own_dict(sys.modules.get("threading")).get("Thread")  # not our copy
        if thread_class is None:
            yield
            return
        start = thread_class.start

        def start_for_the_batch(thread: Any) -> None:
            if stage.shows_new_code():
                stage.started_threads.append(thread)
            start(thread)

        self.transaction.user_code.before_first(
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
    """Tell whether it is the namespace of an import that raised, which lingers until collected."""
    if module.recording.is_finished:
        return False
    current = sys.modules.get(module.name)
    if current is not None and (not raw.is_module(current) or vars(current) is module.namespace):
        return False  # it may have put another object in its place
    return not any(each.f_code.co_name == "<module>" for each in frames_of(history_of(module)))


def _defined_in(module: LoadedModule) -> dict[str, Any]:
    names = (child.code.co_name for child in history_of(module).outline.root.children)
    return {name: module.namespace[name] for name in names if name in module.namespace}


def _text(source: bytes) -> str:
    try:
        return decode_source(source)
    except (SyntaxError, ValueError, LookupError):
        return source.decode(errors="replace")
