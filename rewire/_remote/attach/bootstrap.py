"""Loads rewire in the target's main thread, and leaves the rest to a new thread.

The text of this file is what gets injected. It interrupts the program, so it does only what needs
that thread. It may run long after the command has given up, and then does nothing.
"""

import _socket
import _thread
import os
import sys

READY, AGAIN, REFUSED = b"ready", b"again", b"refused"


class _Refusal(Exception):
    """Ends the bootstrap, with the end of a sentence about the process."""


def enter(address: str, package: str, version: str, libraries: list[str]) -> None:
    """Answer the command at a socket with one line. After READY, a new thread takes over."""
    if sys.platform != "linux":
        return
    channel = _socket.socket(_socket.AF_UNIX)
    try:
        channel.settimeout(0)
        channel.connect(address)
        peer = channel.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, 12)
        if int.from_bytes(peer[4:8], sys.byteorder) != os.geteuid():
            return
        try:
            if _interrupts_an_import():
                answer = AGAIN
            else:
                _check_program(package, version)
                _load(package, libraries)
                _hand_over(channel.fileno())
                return
        except Exception as error:
            reason = str(error) if type(error) is _Refusal else f"cannot load rewire: {error!r}"
            answer = REFUSED + b" " + os.fsencode(reason)
        channel.send(answer + b"\n", _socket.MSG_NOSIGNAL)
    finally:
        channel.close()


def _interrupts_an_import() -> bool:
    """Tell whether our imports could meet a half-run standard module, or reenter importlib."""
    frame = sys._getframe().f_back
    while frame and frame.f_code.co_filename == enter.__code__.co_filename:
        frame = frame.f_back
    if frame and frame.f_code.co_filename.startswith("<frozen importlib"):
        return True
    while frame:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if frame.f_code.co_name == "<module>" and package in sys.stdlib_module_names:
            return True
        frame = frame.f_back
    return False


def _check_program(package: str, version: str) -> None:
    session = getattr(sys.modules.get("rewire._session.session"), "Session", None)
    if getattr(session, "current", None) or "rewire._cli.run" in sys.modules:
        raise _Refusal("is already under rewire")
    if getattr(_thread.start_new_thread, "__self__", None) is not _thread:
        raise _Refusal("has replaced its threads, as gevent does; start it with `rewire run`")
    if loaded := sys.modules.get("rewire"):
        folder = os.path.dirname(os.path.realpath(getattr(loaded, "__file__", None) or ""))
        if folder != package or getattr(loaded, "__version__", None) != version:
            raise _Refusal(f"has imported another rewire, from {folder}; attach with that one")


def _load(package: str, libraries: list[str]) -> None:
    """Import the command's own rewire, whatever the program's path holds."""
    if "rewire" not in sys.modules:
        from _frozen_importlib import module_from_spec
        from _frozen_importlib_external import spec_from_file_location

        spec = spec_from_file_location("rewire", os.path.join(package, "__init__.py"))
        assert spec and spec.loader
        sys.modules["rewire"] = module = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules["rewire"]
            raise
    from rewire import _own_imports

    _own_imports.take_libraries_from(libraries)
    _own_imports.install()


def _hand_over(descriptor: int) -> None:
    from rewire._runtime import thread_calls
    from rewire._session import threads

    threads.import_threading_in_main_thread()
    thread_calls.listen()
    own = os.dup(descriptor)
    if not threads.Task(lambda task: _arrive(own)).start():
        os.close(own)
        raise _Refusal("can start no thread, since its main thread has ended")


def _arrive(descriptor: int) -> None:
    try:
        from rewire._remote.attach.arrival import arrive
    except Exception as error:
        try:
            os.write(descriptor, REFUSED + os.fsencode(f" cannot load rewire: {error!r}\n"))
        except OSError:  # the command has gone
            return
        finally:
            os.close(descriptor)
    else:
        arrive(descriptor)
