"""What happened, as plain data. The core makes these; the log and the plugins read them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Change:
    """One thing that a reload added, changed or removed."""

    kind: Literal["added", "changed", "removed"]
    what: Literal["function", "method", "class", "value", "import", "statement"]
    module: str
    name: str
    """The qualified name within the module, or the first line of a statement that binds none."""
    file: str
    line: int


@dataclass(frozen=True)
class Note:
    """Something that was not applied, or that was left stale. `notes.Code` makes these."""

    name: str
    file: str
    line: int
    reason: str
    advice: str
    # The defaults are for a note that an earlier release has sent.
    code: str = "unknown"
    subject: str = "unknown"
    """What kind of thing `name` stands for."""
    restart_helps: bool = True


@dataclass(frozen=True)
class Statement:
    """A statement of the user's that a reload runs."""

    file: str
    line: int
    text: str


@dataclass(frozen=True)
class Failure:
    """Why a batch did not land."""

    kind: Literal["syntax", "raised", "impossible", "internal"]
    """A file does not compile, a statement raised, only a restart can help, or rewire failed."""
    file: str
    line: int
    reason: str
    advice: str
    text: str = ""
    """The offending source line."""
    column: int = 0
    """Where in `text` the fault is, counted from 1; 0 if that is not known."""
    traceback: str = ""
    ran: tuple[Statement, ...] = ()
    """Statements that had run by then. Their side effects stay."""


@dataclass(frozen=True)
class FileEdit:
    """One saved file, with its text before and after."""

    file: str
    old_text: str
    new_text: str


@dataclass(frozen=True)
class Reload:
    """The outcome of one batch of saved files."""

    files: tuple[FileEdit, ...] = ()
    changes: tuple[Change, ...] = ()
    notes: tuple[Note, ...] = ()
    failure: Failure | None = None
    seconds: float = 0.0

    @property
    def landed(self) -> bool:
        return self.failure is None


@dataclass(frozen=True)
class Notice:
    """A message outside a reload. Those of level "detail" are shown only on request."""

    level: Literal["detail", "info", "warning", "error"]
    text: str
    file: str = ""
    line: int = 0
    traceback: str = ""


@dataclass(frozen=True)
class Variable:
    """A variable of a paused call, with a short form of its `repr`."""

    name: str
    value: str


@dataclass(frozen=True)
class Pause(Notice):
    """A call waits for the fix of an error, has gone on, or has let the error through."""

    state: Literal["paused", "resumed", "released"] = "paused"
    runner: str = ""
    """The thread or task, unless it is the main thread."""
    variables: tuple[Variable, ...] = ()

    def as_notice(self) -> Notice:
        """Return it in the form that every release can read."""
        return Notice(
            self.level, f"{self.state}: {self.text}", self.file, self.line, self.traceback
        )


# A Note stands alone when it comes to light later, as when a suspended loop cannot switch.
Event = Reload | Notice | Note
