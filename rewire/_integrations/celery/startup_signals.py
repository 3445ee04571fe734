"""Names the receivers of signals that Celery sends only once, and has sent already."""

from __future__ import annotations

from functools import partial
from types import FunctionType
from weakref import ReferenceType

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host

_SENT_ONCE = (
    *("celeryd_init", "celeryd_after_setup", "worker_init", "worker_process_init", "worker_ready"),
    *("beat_init", "beat_embedded_init", "import_modules"),
    *("setup_logging", "after_setup_logger", "after_setup_task_logger"),
)


class StartupSignals:
    """Keeps which of those signals this process has sent."""

    def __init__(self, host: Host) -> None:
        from celery import signals

        self._sent: dict[str, Any] = {}
        self._before: list[tuple[str, Any, list[FunctionType]]] = []
        for name in _SENT_ONCE:
            host.wrap(getattr(signals, name), "send", partial(self._send, name))

    def _send(self, name: str, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._sent[name] = original.__self__
        return original(*args, **kwargs)

    def begin(self, apps: list[Any]) -> None:
        sent = list(self._sent.items())
        for app in apps:
            if app.configured:
                sent.append(("on_after_configure", app.on_after_configure))
            if app.finalized:
                sent.append(("on_after_finalize", app.on_after_finalize))
        self._before = [(name, signal, _receivers(signal)) for name, signal in sent]

    def name_spent_receivers(self, edit: Edit, followed: set[tuple[str, str]]) -> None:
        """`followed` has the file and name of each function whose registrations are made anew."""
        before, self._before = self._before, []
        added = edit.added if before and not edit.only_bodies else ()
        for name, signal, known in before:
            for function in _receivers(signal):
                code = function.__code__
                if function in known:
                    is_followed = (code.co_filename, code.co_name) in followed
                    if is_followed or function not in edit.changed:
                        continue
                elif function not in added:
                    continue
                reason = f"Celery has sent `{name}` already, and does not send it again"
                edit.note(function, reason, "restart the program to run it", code="celery-signal")


def _receivers(signal: Any) -> list[FunctionType]:
    held = (each() if isinstance(each, ReferenceType) else each for _, each in signal.receivers)
    return [each for each in held if type(each) is FunctionType]
