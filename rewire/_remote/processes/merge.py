"""Makes one entry for the log out of the outcomes of a batch in several processes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from rewire._model.events import Failure, Note, Reload
from rewire._model.notes import Code

_NOT_APPLIED = "did not apply this edit and still runs the old code"
_NO_ANSWER = "has not answered, and may still run the old code"


def merge(here: Reload, answers: Mapping[int, Reload], silent: Iterable[int]) -> Reload:
    """Combine this process's outcome with the workers', which are given by process id.

    `here` has landed, perhaps with nothing to do.
    """
    outcomes = [here, *answers.values()]
    landed = [outcome for outcome in outcomes if outcome.landed]
    failed = [outcome for outcome in outcomes if not outcome.landed]
    notes = [*(note for outcome in landed for note in outcome.notes), *failure_notes(answers)]
    if pids := sorted(silent):
        advice = "it applies the edit as soon as it gets to run; restart it if it hangs"
        notes.append(Code.WORKER_SILENT.note(_name(pids), "", 0, _NO_ANSWER, advice))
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


def failure_notes(answers: Mapping[int, Reload]) -> list[Note]:
    groups: dict[Failure, list[int]] = {}
    for pid, answer in sorted(answers.items()):
        if answer.failure:
            groups.setdefault(replace(answer.failure, traceback="", ran=()), []).append(pid)
    return [
        Code.WORKER_FAILED.note(
            _name(pids), fault.file, fault.line, f"{_NOT_APPLIED}: {fault.reason}", fault.advice
        )
        for fault, pids in groups.items()
    ]


def landed_everywhere(outcome: Reload) -> bool:
    codes = Code.WORKER_FAILED, Code.WORKER_SILENT
    behind = any(code.is_kind_of(note) for code in codes for note in outcome.notes)
    return outcome.landed and not behind


def _name(pids: list[int]) -> str:
    return f"worker{'s' if len(pids) > 1 else ''} {', '.join(map(str, pids))}"
