"""Makes one entry for the log out of the outcomes of a batch in several processes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from rewire._model.events import Failure, Note, Reload
from rewire._model.notes import Code

_NOT_APPLIED = "did not apply this edit and still runs the old code"
_NO_ANSWER = "has not answered, and may still run the old code"


def merge(here: Reload, answers: Mapping[str, Reload], silent: Iterable[str]) -> Reload:
    """Combine this process's outcome with the others', which are given by names like `worker 71`.

    `here` has landed, perhaps with nothing to do.
    """
    outcomes = [here, *answers.values()]
    landed = [outcome for outcome in outcomes if outcome.landed]
    failed = [outcome for outcome in outcomes if not outcome.landed]
    notes = [*(note for outcome in landed for note in outcome.notes), *failure_notes(answers)]
    if names := list(silent):
        advice = "it applies the edit as soon as it gets to run; restart it if it hangs"
        notes.append(Code.WORKER_SILENT.note(joined(names), "", 0, _NO_ANSWER, advice))
    notes = _with_workers_joined(notes)
    if failed and not any(outcome.files for outcome in landed):
        # It landed nowhere. A syntax error is the file's fault, and no worker's in particular.
        first = failed[0]
        return (
            first
            if first.failure and first.failure.kind == "syntax"
            else replace(first, notes=tuple(notes))
        )
    # A worker knows the script under another name.
    changes = {replace(c, module=""): c for outcome in reversed(landed) for c in outcome.changes}
    return Reload(
        files=tuple({edit.file: edit for outcome in landed for edit in outcome.files}.values()),
        changes=tuple(changes.values()),
        notes=tuple(dict.fromkeys(notes)),
        seconds=here.seconds + max((answer.seconds for answer in answers.values()), default=0),
    )


def failure_notes(answers: Mapping[str, Reload]) -> list[Note]:
    groups: dict[Failure, list[str]] = {}
    for name, answer in answers.items():
        if answer.failure:
            groups.setdefault(replace(answer.failure, traceback="", ran=()), []).append(name)
    return [
        Code.WORKER_FAILED.note(
            joined(names), fault.file, fault.line, f"{_NOT_APPLIED}: {fault.reason}", fault.advice
        )
        for fault, names in groups.items()
    ]


def landed_everywhere(outcome: Reload) -> bool:
    codes = Code.WORKER_FAILED, Code.WORKER_SILENT
    behind = any(code.is_kind_of(note) for code in codes for note in outcome.notes)
    return outcome.landed and not behind


def _with_workers_joined(notes: list[Note]) -> list[Note]:
    """Make one note of those in which several processes say the same about themselves."""
    names: dict[Note, list[str]] = {}
    for note in notes:
        if Code.WORKER_FAILED.is_kind_of(note):
            names.setdefault(replace(note, name=""), []).append(note.name)
    others = [note for note in notes if not Code.WORKER_FAILED.is_kind_of(note)]
    return others + [replace(note, name=joined(each)) for note, each in names.items()]


def joined(names: list[str]) -> str:
    """Make `workers 71, 72` of `worker 71` and `worker 72`."""
    names = sorted(set(names), key=lambda name: (len(name), name))
    workers = [name.removeprefix("worker ") for name in names if name.startswith("worker ")]
    others = [name for name in names if not name.startswith("worker ")]
    if workers:
        others.append(f"worker{'s' if len(workers) > 1 else ''} {', '.join(workers)}")
    return " and ".join(others)
