"""Lay an event out as lines of styled text. Nothing in a user's text can act on a terminal."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

from rewire._model.events import Change, Event, Failure, FileEdit, Note, Notice, Pause, Reload

Span = tuple[str, str]
"""Text and its rich style."""
Line = list[Span]

MOST_CHANGES = 20
MOST_FILES = 10
MOST_DIFF_LINES = 400
WIDEST_NAME = 48
WIDEST_SOURCE = 120

_KINDS = {"added": ("+", "green"), "changed": ("~", "yellow"), "removed": ("-", "red")}
_LEVELS = {"detail": "dim", "info": "", "warning": "yellow", "error": "bold red"}
_STATES = {"paused": "bold red", "resumed": "bold green", "released": "bold yellow"}
_DIFF_STYLES = {"+": "green", "-": "red", "@": "cyan"}


class Layout:
    """Turns events into lines of styled text."""

    def __init__(self, verbosity: int, folder: str, encoding: str) -> None:
        self._verbosity = verbosity
        self._prefix = os.path.join(folder, "")
        self._encoding = encoding

    def lines(self, event: Event, clock: str) -> list[Line]:
        if isinstance(event, Reload):
            first, *rest = self._reload(event)
        elif isinstance(event, Pause):
            first, *rest = self._pause(event)
        elif isinstance(event, Notice):
            first, *rest = self._notice(event)
        else:
            first, rest = [("not applied", "bold magenta")], list(self._note(event))
        first = [(clock, "dim"), (" rewire ", "bold cyan"), *first]
        return [[(self._safe(text), style) for text, style in line] for line in (first, *rest)]

    def _safe(self, text: str) -> str:
        if not text.isprintable():
            text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text.expandtabs(4))
        return text.encode(self._encoding, "backslashreplace").decode(self._encoding)

    def _place(self, file: str, line: int = 0) -> str:
        file = file.removeprefix(self._prefix)
        return f"{file}:{line}" if line and file else file

    def _reload(self, reload: Reload) -> Iterator[Line]:
        names = [self._place(edit.file) for edit in reload.files]
        subject = ", ".join(names) if len(names) <= 3 else f"{len(names)} files"
        subject = f" {subject}" if subject else ""
        if reload.failure is not None:
            yield [("did not reload", "bold red"), (subject, "bold")]
            yield from self._failure(reload.failure)
        else:
            remark = "" if reload.changes or reload.notes else ", nothing to change"
            took = f" in {_duration(reload.seconds)}{remark}"
            yield [("reloaded", "bold green"), (subject, "bold"), (took, "dim")]
            if self._verbosity == 0 and len(reload.changes) > MOST_CHANGES:
                yield from self._tally(reload.changes)
            elif self._verbosity >= 0:
                yield from self._changes(reload.changes)
        for note in reload.notes:
            yield from self._note(note)
        if self._verbosity > 0:
            diff = [line for edit in reload.files for line in self._diff(edit)]
            yield from diff[:MOST_DIFF_LINES]
            if len(diff) > MOST_DIFF_LINES:
                yield [(f"  and {len(diff) - MOST_DIFF_LINES} more lines of diff", "dim")]

    def _changes(self, changes: Sequence[Change]) -> Iterator[Line]:
        names = [self._safe(change.name) for change in changes]
        names = [name if len(name) <= 100 else name[:97] + "..." for name in names]
        name_width = min(max(map(_width, names), default=0), WIDEST_NAME)
        what_width = max((len(change.what) for change in changes), default=0)
        for change, name in zip(changes, names, strict=True):
            sign, colour = _KINDS[change.kind]
            yield [
                (f"  {sign} {change.kind:7} ", colour),
                (f"{change.what:{what_width}} ", "dim"),
                (name, colour),
                (" " * max(name_width - _width(name), 0) + "  ", ""),
                (self._place(change.file, change.line), "dim"),
            ]

    def _tally(self, changes: Sequence[Change]) -> Iterator[Line]:
        by_file: dict[str, list[Change]] = {}
        for change in changes:
            by_file.setdefault(self._place(change.file), []).append(change)
        rows = list(by_file.items())
        if len(rows) > MOST_FILES + 1:
            rest = [change for _, group in rows[MOST_FILES:] for change in group]
            rows[MOST_FILES:] = [(f"{len(rows) - MOST_FILES} more files", rest)]
        width = max(len(label) for label, _ in rows)
        for label, group in rows:
            counts = Counter[str](change.kind for change in group)
            yield [(f"  {label:{width}}", "")] + [
                (f"  {counts[kind]} {kind}", colour)
                for kind, (_, colour) in _KINDS.items()
                if counts[kind]
            ]
        yield [("  -v names every change", "dim")]

    def _note(self, note: Note) -> Iterator[Line]:
        yield [(f"  ! {note.name}", "magenta"), (f"  {self._place(note.file, note.line)}", "dim")]
        yield from _paragraph(note.reason, "    ", "")
        yield from _paragraph(note.advice, "    ", "cyan")

    def _failure(self, failure: Failure) -> Iterator[Line]:
        place = self._place(failure.file, failure.line)
        first, _, rest = failure.reason.partition("\n")
        yield [(f"  {place}: " if place else "  ", "bold"), (first, "red")]
        yield from _paragraph(rest, "    ", "red")
        if failure.column or failure.text.strip() not in failure.traceback:
            yield from self._source(failure.text, failure.column)
        yield from _paragraph(failure.traceback, "    ", "dim")
        if failure.ran:
            yield [("  These statements had run, and their side effects stay:", "yellow")]
        for statement in failure.ran:
            text = statement.text.strip().partition("\n")[0]
            yield [(f"    {self._place(statement.file, statement.line)}  ", "dim"), (text, "")]
        if "last good code" not in failure.advice:
            yield [("  The last good code is still running.", "")]
        yield from _paragraph(failure.advice, "  ", "cyan")

    def _source(self, text: str, column: int) -> Iterator[Line]:
        text = text.partition("\n")[0].rstrip()
        if not text:
            return
        indent = len(text) - len(text.lstrip())
        fault = min(max(column - 1, indent), len(text))
        start = max(indent, fault - WIDEST_SOURCE + 20)
        lead = "      " + ("..." if start > indent else "")
        tail = "..." if len(text) > start + WIDEST_SOURCE else ""
        yield [(lead + text[start : start + WIDEST_SOURCE] + tail, "")]
        if column:
            yield [(" " * _width(self._safe(lead + text[start:fault])) + "^", "bold red")]

    def _diff(self, edit: FileEdit) -> Iterator[Line]:
        import difflib

        hunks = list(difflib.unified_diff(_split(edit.old_text), _split(edit.new_text), n=2))[2:]
        for line in hunks:
            if line.startswith("@"):
                line = f"{line.rstrip()} {self._place(edit.file)}"
            yield [(f"  {line}", _DIFF_STYLES.get(line[0], "dim"))]

    def _pause(self, pause: Pause) -> Iterator[Line]:
        first, _, advice = pause.text.partition("\n")
        runner = f" {pause.runner}" if pause.runner else ""
        place = f" {self._place(pause.file, pause.line)}: "
        yield [(pause.state + runner, _STATES[pause.state]), (place, "bold"), (first, "")]
        yield from _paragraph(
            pause.traceback.replace(f'File "{self._prefix}', 'File "'), "  ", "dim"
        )
        width = max((_width(self._safe(each.name)) for each in pause.variables), default=0)
        for variable in pause.variables:
            yield [(f"  {variable.name:{width}}", "yellow"), (f" = {variable.value}", "")]
        yield from _paragraph(advice, "  ", "cyan")

    def _notice(self, notice: Notice) -> Iterator[Line]:
        style = _LEVELS[notice.level]
        label = f"{notice.level}: " if notice.level in ("warning", "error") else ""
        place = self._place(notice.file, notice.line)
        first, _, rest = notice.text.partition("\n")
        yield [(label, style), (f"{place}: " if place else "", "bold"), (first, style)]
        yield from _paragraph(rest, "  ", style)
        yield from _paragraph(notice.traceback, "  ", "")


def _split(text: str) -> list[str]:
    """Split where Python source does, which is not at a form feed."""
    return text.replace("\r\n", "\n").removesuffix("\n").split("\n") if text else []


def _paragraph(text: str, indent: str, style: str) -> Iterator[Line]:
    for line in _split(text):
        yield [(indent + line, style)]


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{max(seconds * 1000, 1):.0f} ms"
