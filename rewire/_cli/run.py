"""Runs a program under rewire, for `rewire run`."""

from __future__ import annotations

import os
import sys

from rewire._bytecode.support import unsupported_reason
from rewire._cli.takeover import Takeover, is_run_by_a_tool
from rewire._model.settings import TAKEOVER_VARIABLE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._cli.program import Program
    from rewire._model.settings import Settings
    from rewire._remote.restart import RestartRequester
    from rewire._session.session import Session


def run(settings: Settings, program: Program) -> int:
    program.prepare_process()
    if reason := unsupported_reason():
        return _run_unrewritten(settings, program, reason)
    if TAKEOVER_VARIABLE in os.environ:
        settings.restart, settings.replaces_reloader = "stale", True
    if settings.restart != "never":
        from rewire._remote.restart import supervise

        return supervise(settings, lambda restarter: run_here(settings, program, restarter))
    if settings.preload:
        print("rewire run: --preload does nothing without --restart", file=sys.stderr)
    return run_here(settings, program)


def _run_unrewritten(settings: Settings, program: Program, reason: str) -> int:
    """Run the program as Python does. No edit can be applied, so with `--restart` each restarts."""
    if settings.restart == "never":
        advice = "`--restart` would start it again at every save"
        print(f"rewire: {reason}, so the program runs without reloading; {advice}", file=sys.stderr)
        program.run(lambda file: None)
        return 0
    from rewire._remote.restart import is_supervised, supervise

    def run_until_a_save(restarter: RestartRequester) -> int:
        from rewire._remote.restart.every_save import restart_at_every_save

        restart_at_every_save(settings, restarter)
        program.run(lambda file: None)
        return 0

    if not is_supervised():
        print(f"rewire: {reason}, so every save restarts the program", file=sys.stderr)
    return supervise(settings, run_until_a_save)


def run_here(
    settings: Settings, program: Program, restarter: RestartRequester | None = None
) -> int:
    """Run the program in this process. Its `SystemExit`, or any other error, passes through."""
    from rewire._model.settings import SettingsError
    from rewire._remote.start import open_session

    takeover = None if is_run_by_a_tool() else Takeover()
    try:
        session = open_session(settings, restarter)
    except SettingsError as error:
        print(f"rewire run: {error}", file=sys.stderr)
        return 2
    session.serving.start_again_supervised = takeover
    session.watching.start_soon()
    try:
        if settings.stay:
            _run_and_stay(program, session)
        else:
            program.run(session.script_code)
    except KeyboardInterrupt:
        session.mark_interrupted()
        raise
    except Exception:
        session.call_on_close(session.rescue.on_death)  # below Python's traceback
        raise
    finally:
        if sys.version_info[:2] == (3, 12) and _other_threads_live():
            session.watching.start_now()  # 3.12 starts no thread once the main one has ended
    return 0


def _run_and_stay(program: Program, session: Session) -> None:
    status = None
    try:
        program.run(session.script_code)
    except SystemExit as request:
        status = request.code
    if session.reports.logs_here:  # and not in the child of a fork
        session.rescue.stay(vars(sys.modules["__main__"]))
    sys.exit(status)


def _other_threads_live() -> bool:
    threading = sys.modules.get("threading")
    if threading is None or not hasattr(threading, "enumerate"):
        return False
    return sum(not thread.daemon for thread in threading.enumerate()) > 1
