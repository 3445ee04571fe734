"""Gets rewire into the fresh interpreters that multiprocessing and its offshoots start.

They have no hook for that. But the first thing that a new worker does is to unpickle its
preparation data, so we add an object to it that starts rewire as it is unpickled.
"""

from __future__ import annotations

import os
import sys

import rewire
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import ModuleType
    from typing import Any

PACKAGE_PARENT = os.path.dirname(os.path.dirname(os.path.abspath(rewire.__file__)))

# The worker may be another interpreter altogether, so nothing here may stop it from starting.
_START_REWIRE = f"""\
import sys
try:
    channel = None
    if packed_channel:
        # On Windows a socket is fetched from the parent, who asks for the authkey.
        package, authkey, pickled = packed_channel
        __import__(package).current_process().authkey = authkey
        channel = __import__("pickle").loads(pickled)
    sys.path.insert(0, {PACKAGE_PARENT!r})
    try:
        import rewire._own_imports
    finally:
        del sys.path[0]
    sys.path[:] = parent_state.get("path", sys.path)
    rewire._own_imports.install()
    from rewire._remote.processes.worker_entry import open_worker_session
    open_worker_session(parent_state, channel)
except Exception as error:
    print("rewire: a worker process will not follow edits:", repr(error), file=sys.stderr)
"""


def start_rewire_in_workers(spawn: ModuleType, package: str) -> None:
    """Patch a launcher. `package` has the `context` and `reduction` that pickle its sockets."""
    original = spawn.get_preparation_data

    def get_preparation_data(*args: Any, **kwargs: Any) -> dict[str, Any]:
        data: dict[str, Any] = original(*args, **kwargs)
        if session := Session.current:
            launch = {"path": list(data.get("sys_path", sys.path)), "launcher": spawn.__name__}
            data["rewire"] = _StartsWhenUnpickled(session, package, launch)
        return data

    _replace(spawn, "get_preparation_data", get_preparation_data)


def hook_the_forkserver(forkserver: ModuleType) -> None:
    """Start rewire in the forkserver, so that what it imports for its workers is instrumented."""
    original = forkserver.util.spawnv_passfds

    def spawnv_passfds(path: Any, args: list[Any], passfds: Any) -> Any:
        session = Session.current
        if session and "-c" in args:
            at = args.index("-c") + 1
            if "multiprocessing.forkserver import main" in str(args[at]):
                state = {"settings": vars(session.settings), "launcher": "multiprocessing.spawn"}
                given = {"parent_state": state, "packed_channel": None}
                args = [
                    *args[:at],
                    f"exec({_START_REWIRE!r}, {given!r}); {args[at]}",
                    *args[at + 1 :],
                ]
        return original(path, args, passfds)

    _replace(forkserver.util, "spawnv_passfds", spawnv_passfds)


def state_for_a_worker(session: Session) -> dict[str, Any]:
    """Return what a fresh interpreter needs in order to run what this one runs."""
    # The files of a batch that is held back are broken on disk. The worker gets what we run.
    running = {path: session.watching.baseline(path) for path in session.reloader.held_back}
    overlay = session.hook.overlay
    return {
        "settings": vars(session.settings),
        "family": session.family,
        "overlay": {path: text for path, text in running.items() if text} | overlay.texts,
        "roots": overlay.roots,
        "automatic": session.watching.automatic,
    }


def _replace(module: ModuleType, name: str, function: Any) -> None:
    if getattr(getattr(module, name), "__module__", None) != __name__:  # by an earlier session
        setattr(module, name, function)


class _StartsWhenUnpickled:
    """Pickles as a call that starts rewire in the worker, and connects it to this process."""

    def __init__(self, session: Session, package: str, launch: dict[str, Any]) -> None:
        self._session = session
        self._package = package
        self._launch = launch

    def __reduce__(self) -> tuple[Any, ...]:
        import socket
        import weakref

        from rewire._remote.processes.workers import Workers

        launch = sys.modules[f"{self._package}.context"].get_spawning_popen()
        if launch is None:  # pickled for some other purpose
            return dict, ()
        session = self._session
        reduction = sys.modules[f"{self._package}.reduction"]
        ours, theirs = reduction.socket.socketpair()
        worker = Workers.of(session).add(socket.socket(fileno=ours.detach()), ready=False)
        # While we hold the worker's end, we would not notice its death.
        worker.on_hello = weakref.finalize(launch, theirs.close)
        parent_state = state_for_a_worker(session) | self._launch
        authkey = bytes(sys.modules[self._package].current_process().authkey)
        packed = self._package, authkey, bytes(reduction.ForkingPickler.dumps(theirs))
        return exec, (_START_REWIRE, {"parent_state": parent_state, "packed_channel": packed})
