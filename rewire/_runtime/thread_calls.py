"""Has another thread of the program make a call for a reload.

An event loop does it between two of its callbacks. The main thread does it in a signal handler,
which also reaches it while it sleeps or waits for input.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` would import enum
import sys
from _thread import allocate_lock, get_ident

from rewire._model.deputies import acting_for, acting_ident

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    Post = Callable[[Callable[[], None]], object]

_SECONDS_FOR_AN_EVENT_LOOP = 0.5
_SECONDS_FOR_A_SIGNAL = 2.0
# One that programs and debuggers leave alone.
_SIGNAL = _signal.SIGRTMAX - 3 if hasattr(_signal, "SIGRTMAX") else getattr(_signal, "SIGURG", None)

thread_bound: list[tuple[Callable[[object], bool], Post]] = []
"""From plugins: a test for objects that need their thread, and a way into their event loop."""

_for_main_thread: list[Callable[[], None]] = []
_main_thread: list[int] = []


def _on_signal(number: int, frame: object) -> None:
    while _for_main_thread:
        _for_main_thread.pop()()


def listen() -> None:
    """Install the signal handler, if this is the main thread and the signal is unused."""
    try:
        if _SIGNAL and _signal.getsignal(_SIGNAL) in (_signal.SIG_DFL, _on_signal):
            _signal.signal(_SIGNAL, _on_signal)
            _main_thread[:] = [get_ident()]
    except (ValueError, OSError):
        pass


def stop_listening() -> None:
    if _main_thread == [get_ident()] and _signal.getsignal(_SIGNAL) is _on_signal:
        _signal.signal(_SIGNAL, _signal.SIG_DFL)


def call_in(thread: int, work: Callable[[], None], post: Post | None = None) -> bool:
    """Do the work in a thread, and raise its error here. Return False if that does not answer.

    `post` hands a function to the event loop that the thread runs.
    """
    unclaimed, errors, sender = [True], [], acting_ident()
    begun, done = allocate_lock(), allocate_lock()
    begun.acquire()
    done.acquire()

    def claim() -> bool:
        try:
            return unclaimed.pop()  # atomic, so that only one side gets it
        except IndexError:
            return False

    def run() -> None:
        if get_ident() == thread and claim():
            begun.release()
            acting_for[thread] = sender
            try:
                work()
            except BaseException as error:
                errors.append(error)
                if type(error) is KeyboardInterrupt:  # it was meant for the program
                    raise
            finally:
                del acting_for[thread]
                done.release()

    has_begun = False
    if post := post or _asyncio_post(thread):
        post(run)
        has_begun = begun.acquire(timeout=_SECONDS_FOR_AN_EVENT_LOOP)
    if not has_begun and _main_thread == [thread] and _signal.getsignal(_SIGNAL) is _on_signal:
        _for_main_thread.append(run)
        _signal.pthread_kill(thread, _SIGNAL)
        has_begun = begun.acquire(timeout=_SECONDS_FOR_A_SIGNAL)
    if not has_begun and claim():
        return False
    done.acquire()
    if errors:
        raise errors.pop()
    return True


def _asyncio_post(thread: int) -> Post | None:
    frame = sys._current_frames().get(thread)
    while frame:
        if frame.f_code.co_qualname == "BaseEventLoop.run_forever":
            post: Post = frame.f_locals["self"].call_soon_threadsafe
            return post
        frame = frame.f_back
    return None
