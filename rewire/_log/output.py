"""Choose what to show of an event, colour it, and write it in one piece."""

import os
import sys
import time
from contextlib import suppress
from functools import partial
from typing import Any, TextIO

from rewire._log.layout import Layout, Line
from rewire._model.events import Event, Notice, Pause, Reload
from rewire._model.log_wrappers import log_wrappers


def write_event(
    event: Event,
    stream: TextIO | None,
    file: str | None,
    *,
    verbosity: int,
    format: str,
    folder: str,
) -> None:
    """Write to the file if there is one and it can be written, and otherwise to the stream."""
    level, clock = _level_of(event), time.strftime("%H:%M:%S")
    if verbosity < 0 and level == "info" and type(event) is not Pause:
        return

    def text_for(target: TextIO) -> str:
        if format == "json":
            return _json_line(event, with_sources=verbosity > 0)
        lines = Layout(verbosity, folder, _encoding_of(target)).lines(event, clock)
        return _coloured(lines, target) or _plain(lines)

    if file:
        # It is opened for each entry, so it may be rotated, and no child process inherits it.
        with suppress(OSError), open(file, "a", encoding="utf-8") as opened:
            opened.write(text_for(opened))
            opened.flush()
            stream = None
    write: Any = partial(_write, text_for(stream), stream) if stream else lambda: None
    if wrappers := log_wrappers[:]:
        plain = _plain(Layout(min(verbosity, 0), folder, "utf-8").lines(event, clock))
        for around in wrappers:
            write = partial(around, write, plain.removeprefix(f"{clock} rewire ").rstrip(), level)
    write()


def _level_of(event: Event) -> str:
    if isinstance(event, Reload):
        return "error" if not event.landed else "warning" if event.notes else "info"
    if isinstance(event, Notice):
        return "info" if event.level == "detail" else event.level
    return "warning"


def _encoding_of(stream: TextIO) -> str:
    return getattr(stream, "encoding", None) or "utf-8"


def _json_line(event: Event, with_sources: bool) -> str:
    import json

    from rewire._log.wire import to_json

    data = to_json(event)
    data["time"] = round(time.time(), 3)
    if "files" in data and not with_sources:
        data["files"] = [{"file": edit["file"]} for edit in data["files"]]
    return json.dumps(data) + "\n"


def _plain(lines: list[Line]) -> str:
    return "".join("".join(text for text, _ in line) + "\n" for line in lines)


def _coloured(lines: list[Line], stream: TextIO) -> str | None:
    try:
        if os.environ.get("NO_COLOR") or not (os.environ.get("FORCE_COLOR") or stream.isatty()):
            return None
        from rich.console import Console
        from rich.text import Text

        console = Console(file=stream, force_terminal=True, force_jupyter=False, soft_wrap=True)
        if console.legacy_windows:
            return None
        # Captured, because rich answers a broken pipe by closing stdout and exiting.
        with console.capture() as capture:
            for line in lines:
                console.print(Text.assemble(*line))
        return capture.get()
    except Exception:
        return None


def _write(text: str, stream: TextIO) -> None:
    if stream is sys.__stderr__ and os.name == "posix":
        # Past the stream's lock: a daemon thread that holds it at exit aborts the interpreter.
        descriptor, data = stream.fileno(), text.encode(_encoding_of(stream))
        while data:
            try:
                data = data[os.write(descriptor, data) :]
            except BlockingIOError:
                import select

                if not select.select([], [descriptor], [], 5)[1]:
                    return
    else:
        stream.write(text)
        stream.flush()
