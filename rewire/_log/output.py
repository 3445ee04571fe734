"""Choose what to show of an event, colour it, and write it in one piece."""

import os
import sys
import time
from typing import TextIO

from rewire._log.layout import Layout, Line
from rewire._model.events import Event, Notice, Reload


def write_event(event: Event, stream: TextIO, *, verbosity: int, format: str, folder: str) -> None:
    if verbosity < 0 and not _is_trouble(event):
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if format == "json":
        text = _json_line(event, with_sources=verbosity > 0)
    else:
        lines = Layout(verbosity, folder, encoding).lines(event, time.strftime("%H:%M:%S"))
        text = _coloured(lines, stream) or _plain(lines)
    _write(text, stream, encoding)


def _is_trouble(event: Event) -> bool:
    if isinstance(event, Reload):
        return not event.landed or bool(event.notes)
    return type(event) is not Notice or event.level in ("warning", "error")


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


def _write(text: str, stream: TextIO, encoding: str) -> None:
    if stream is sys.__stderr__ and os.name == "posix":
        # Past the stream's lock: a daemon thread that holds it at exit aborts the interpreter.
        descriptor, data = stream.fileno(), text.encode(encoding)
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
