"""The kinds of note. Codes are public and stable; the wording of a note may change at any time."""

from collections.abc import Iterable
from enum import Enum

from rewire._model.events import Note

RESTART = "restart the program to apply it"
RESTART_TO_UNDO = "restart the program to be rid of it"
EDIT_THE_STATEMENT = "edit that statement to run it again, or restart the program"
MAKE_ANEW = "have the program make them anew, or restart it"


class Code(Enum):
    """A kind of note: its code, what it is about, and whether a restart would help."""

    STALE_VALUE = "stale-value", "statement", True
    STALE_RESULT = "stale-result", "statement", True
    CHANGED_BY_PROGRAM = "changed-by-program", "statement", True
    LOST_INPUT = "lost-input", "statement", True
    LEFTOVER_EFFECT = "leftover-effect", "statement", True
    NO_EFFECT = "no-effect", "statement", True
    NOT_RUN = "not-run", "statement", True
    UNKNOWN_BLOCK = "unknown-block", "statement", True
    MISSING_NAME = "missing-name", "statement", False
    STATE_LEFT_BEHIND = "state-left-behind", "value", True
    STALE_GLOBAL = "stale-global", "value", True
    OLD_OBJECT_IN_USE = "old-object-in-use", "value", True
    STALE_CACHE = "stale-cache", "function", True
    STALE_DECORATOR = "stale-decorator", "function", True
    LEFTOVER_REGISTRATION = "leftover-registration", "function", True
    OLD_CLOSURE = "old-closure", "function", True
    STALE_PARTIAL = "stale-partial", "function", True
    OLD_CALL = "old-call", "call", True
    SPARED_CALL = "spared-call", "call", False
    KEPT_ITERATOR = "kept-iterator", "call", True
    PASSED_STATEMENT = "passed-statement", "call", True
    STALE_CLASS_HOOK = "stale-class-hook", "class", True
    LEFTOVER_CLASS_EFFECT = "leftover-class-effect", "class", True
    OLD_CLASS = "old-class", "class", True
    MISSING_ATTRIBUTE = "missing-attribute", "class", True
    OLD_INSTANCES = "old-instances", "class", True
    SLOTS_DIFFER = "slots-differ", "class", True
    DELETED_MODULE = "deleted-module", "module", True
    WORKER_SILENT = "worker-silent", "process", True
    WORKER_FAILED = "worker-failed", "process", True
    PLUGIN = "plugin", "plugin", True
    INTERNAL_FAULT = "internal-fault", "rewire", True

    def note(self, name: str, file: str, line: int, reason: str, advice: str = RESTART) -> Note:
        """Make a note of this kind."""
        return Note(name, file, line, reason, advice, *self.value)

    def is_kind_of(self, note: Note) -> bool:
        return note.code == self.value[0]


def listed(names: Iterable[str]) -> str:
    """Quote names for the text of a note, each once."""
    return ", ".join(f"`{name}`" for name in dict.fromkeys(names))
