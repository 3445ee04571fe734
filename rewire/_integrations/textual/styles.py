"""Applies the edits of `CSS`, `DEFAULT_CSS` and `.tcss` files to a running app."""

from __future__ import annotations

import inspect
import os
import re
import sys

from rewire._integrations.textual.classes import nodes_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.textual.classes import Snapshot
    from rewire.extension import Edit, Host


def watch_files(app: Any, host: Host) -> None:
    """Switch on Textual's own monitor of style files, and have it report to the log."""

    def on_change() -> None:
        sheet = app.stylesheet.copy()
        try:
            sheet.read_all(
                [path for path, name in sheet.source if not name and os.path.isfile(path)]
            )
            _parse(sheet)
        except ValueError as error:
            host.log(f"did not reload the styles: {error}", "error")
        else:
            if sheet.source != app.stylesheet.source:
                apply(app, sheet)
                host.log("reloaded the styles")

    if app.css_monitor is None:
        app.css_monitor = sys.modules["textual.file_monitor"].FileMonitor(app.css_path, on_change)


def check(edit: Edit, app: Any, before: Snapshot) -> bool:
    """Tell whether a batch changes an app's styles. A mistake in them rejects it."""
    if not edit.classes:
        return False
    with edit.blame():
        return bool(sheet_for(app, before).source != app.stylesheet.source)


def sheet_for(app: Any, before: Snapshot) -> Any:
    """Return the app's sheet with what the classes of its nodes now say, or raise ValueError."""
    sheet = app.stylesheet.copy()
    for cls, node in {type(node): node for node in nodes_of(app)}.items():
        old = before.classes.get(cls, {})
        defaults = node._get_default_css()
        for place in {each[0] for each in old.get("DEFAULT_CSS", ())} - {e[0] for e in defaults}:
            sheet.source.pop(place, None)
        for place, css, tie_breaker, scope in defaults:
            sheet.add_source(css, place, is_default_css=True, tie_breaker=tie_breaker, scope=scope)
        if hasattr(cls, "CSS") and old and (old["CSS"], old["SCOPED_CSS"]) != _own_css(cls):
            sheet.source.pop(place := (inspect.getfile(cls), f"{cls.__name__}.CSS"), None)
            scope = node._css_type_name if node is not app and cls.SCOPED_CSS else ""
            sheet.add_source(cls.CSS, place, scope=scope)
        if hasattr(cls, "CSS_PATH") and old and old["CSS_PATH"] != cls.CSS_PATH:
            for path in _paths(node, old["CSS_PATH"]):
                sheet.source.pop((os.path.abspath(path), ""), None)
            sheet.read_all(_paths(node, cls.CSS_PATH))
    if sheet.source != app.stylesheet.source:
        _parse(sheet)
    return sheet


def apply(app: Any, sheet: Any) -> None:
    app.stylesheet = sheet
    files = [path for path, name in sheet.source if not name and os.path.isfile(path)]
    app.css_monitor.add_paths(files)
    app._css_update_count += 1  # so that a screen which is not in the stack catches up
    app.refresh_css(animate=False)


def _own_css(cls: Any) -> tuple[object, object]:
    return cls.CSS, getattr(cls, "SCOPED_CSS", None)


def _paths(node: Any, written: Any) -> list[Any]:
    helpers = sys.modules["textual._path"]
    paths = helpers._css_path_type_as_list(written) if written else []
    return [helpers._make_path_object_relative(path, node) for path in paths]


def _parse(sheet: Any) -> None:
    """Raise ValueError with the first mistake as plain text. Textual's own errors are pictures."""
    try:
        sheet.parse()
    except Exception as error:
        rules = getattr(getattr(error, "errors", None), "rules", ())
        for token, message in (each for rule in rules for each in rule.errors):
            text = re.sub(r"\[(i|b|/)\]", "", getattr(message, "summary", message))  # its markup
            raise ValueError(f"{_place(token.read_from, token.location[0] + 1)}: {text}") from None
        if hasattr(error, "read_from"):
            raise ValueError(f"{_place(error.read_from, error.start[0])}: {error}") from None  # type: ignore[attr-defined]
        raise ValueError(str(error)) from None


def _place(read_from: tuple[str, str], line: int) -> str:
    return f"line {line} of {read_from[1] or os.path.basename(read_from[0])}"
