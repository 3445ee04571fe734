"""What a batch has to tell: its changes and its notes."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from rewire._model.events import Change, Note
from rewire._model.notes import Code


class Report:
    """Collects changes and notes. A note's subject is the function, class or Step it is about."""

    def __init__(self) -> None:
        self.changes: list[Change] = []
        self.followed_functions: set[int] = set()
        """By key: edited functions whose earlier results a plugin has brought up to date."""
        self._notes: list[tuple[Note, tuple[object, ...]]] = []

    def change(self, changes: Iterable[Change]) -> None:
        self.changes += changes

    def note(self, note: Note, *subjects: object) -> None:
        self._notes.append((note, subjects))

    def has_note(self, subject: object, code: Code) -> bool:
        return any(
            code.is_kind_of(note) and any(each is subject for each in subjects)
            for note, subjects in self._notes
        )

    def withdraw_notes(self, subject: object) -> None:
        """Drop the notes so far about something that has since been dealt with."""
        self._notes = [pair for pair in self._notes if not any(s is subject for s in pair[1])]

    def withdraw_notes_named(self, names: Collection[str], code: Code) -> None:
        self._notes = [
            (n, s) for n, s in self._notes if not (n.name in names and code.is_kind_of(n))
        ]

    @property
    def notes(self) -> tuple[Note, ...]:
        return tuple(dict.fromkeys(note for note, _ in self._notes))

    def changes_in_order(self) -> tuple[Change, ...]:
        """Return one change for each thing, by file and line. The first word on a thing stands."""
        unique: dict[tuple[str, str, int | None], Change] = {}
        for change in self.changes:
            line = change.line if change.what in ("function", "method", "statement") else None
            unique.setdefault((change.file, change.name, line), change)
        files = list(dict.fromkeys(change.file for change in self.changes))
        return tuple(sorted(unique.values(), key=lambda c: (files.index(c.file), c.line)))

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Put the notes back as they were, if the block raises."""
        notes, followed = self._notes[:], set(self.followed_functions)
        try:
            yield
        except BaseException:
            self._notes, self.followed_functions = notes, followed
            raise
