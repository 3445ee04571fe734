"""Turning what stopped a batch into an event."""

import os
import traceback
from collections.abc import Iterable

from rewire._apply.journal.user_code import Raised
from rewire._loading import registry
from rewire._model.errors import Refusal, failing_line
from rewire._model.events import Failure, Statement

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SAVE_AGAIN = "fix it and save again"


def syntax_failure(
    error: Exception, filename: str, source: bytes | None, ran: Iterable[Statement] = ()
) -> Failure:
    """Describe an error of `compile`, which may also be for a null byte or deep nesting."""
    if not isinstance(error, SyntaxError):
        return Failure("syntax", filename, 0, _summary(error), _SAVE_AGAIN)
    return Failure(
        "syntax",
        error.filename or filename,
        error.lineno or 0,
        f"{type(error).__name__}: {error.msg}",
        _SAVE_AGAIN,
        failing_line(error, source),
        max(error.offset or 0, 0),
        ran=tuple(ran),
    )


def failure_of(error: BaseException, place: Statement, ran: Iterable[Statement]) -> Failure:
    if isinstance(error, RecursionError):  # the interpreter has a limit that cannot be raised
        error = Refusal("its syntax is nested too deeply to be compiled apart from its module")
    if isinstance(error, Refusal):
        return Failure(
            "impossible",
            place.file,
            place.line,
            error.reason,
            error.advice,
            place.text,
            ran=tuple(ran),
        )
    if not isinstance(error, Raised):
        return Failure(
            "internal",
            place.file,
            place.line,
            f"rewire failed with {_summary(error)}",
            "nothing was changed; please report this, and restart the program to apply the edit",
            traceback="".join(traceback.format_exception(error)),
            ran=tuple(ran),
        )
    cause, place = error.error, error.statement
    if isinstance(cause, SyntaxError) and cause.filename and os.path.isfile(cause.filename):
        return syntax_failure(
            cause, place.file, None, ran
        )  # in a file that a new import brought in
    report = traceback.TracebackException.from_exception(cause)
    frames = [frame for frame in report.stack if _is_the_users(frame.filename)]
    # The header of a `try` or `with` is running too, but the statement inside is the one to name.
    tops = [f for f in frames if f.filename == place.file and f.name == "<module>"]
    report.stack = traceback.StackSummary.from_list([f for f in frames if f not in tops[:-1]])
    line, text = (tops[-1].lineno or 0, tops[-1].line or "") if tops else (place.line, place.text)
    link = report
    while earlier := link.__cause__ or link.__context__:
        link = earlier
        link.stack[:] = [frame for frame in link.stack if _is_the_users(frame.filename)]
    shown = "".join(report.format())
    return Failure(
        "raised",
        place.file,
        line,
        _summary(cause),
        _SAVE_AGAIN,
        text,
        traceback=shown,
        ran=tuple(ran),
    )


def is_a_slip(error: BaseException) -> bool:
    """Tell a typo from an error that may come only of what old code has left, as a clash does."""
    cause = error.error if isinstance(error, Raised) else error
    if isinstance(cause, NameError | ImportError):
        return True
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(cause.__traceback__)]
    is_in_watched_code = any(module.filename in files[-1:] for module in registry.modules())
    kinds = AttributeError | TypeError | LookupError | ArithmeticError
    return is_in_watched_code and isinstance(cause, kinds)


def _is_the_users(filename: str) -> bool:
    return not filename.startswith((_PACKAGE, "<frozen importlib", "<dispatcher of")) and (
        os.path.basename(filename) != "contextlib.py"
    )


def _summary(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)[:1]).strip()
