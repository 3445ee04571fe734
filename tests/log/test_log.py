"""The change log as text and as JSON."""

import io
import json
import re
import sys
from dataclasses import replace

import pytest

from rewire._log import make_log
from rewire._log.wire import from_json, to_json
from rewire._model.events import Change, Failure, FileEdit, Note, Notice, Reload, Statement

EDIT = FileEdit("cart.py", "a = 1\nb = 2\n", "a = 1\nb = 3\n")
CHANGES = (
    Change("changed", "method", "cart", "Cart.total", "cart.py", 14),
    Change("added", "function", "cart", "discount", "cart.py", 31),
    Change("removed", "value", "cart", "TAX", "cart.py", 2),
)
NOTE = Note("pool", "cart.py", 5, "was built from the old SIZE", "restart to rebuild it")
LANDED = Reload((EDIT,), CHANGES, (), None, 0.018)
SYNTAX = Failure("syntax", "cart.py", 3, "invalid syntax", "fix it", "\tx = '漢' $ 1\n", 10)
RAISED = Failure(
    "raised",
    "cart.py",
    9,
    "KeyError: 1",
    "fix it",
    traceback="Traceback\n  here\n",
    ran=(Statement("cart.py", 8, "connect()"),),
)
EVENTS = [
    replace(LANDED, notes=(NOTE,)),
    Reload((EDIT,), failure=SYNTAX),
    Reload(failure=RAISED),
    Notice("warning", "lone \udc80 surrogate", "a.py", 1),
    NOTE,
]


class Stream(io.TextIOWrapper):
    def __init__(self, terminal=False, encoding="utf-8"):
        super().__init__(io.BytesIO(), encoding=encoding, newline="")
        self.terminal = terminal
        self.writes = []

    def isatty(self):
        return self.terminal

    def write(self, text):
        if text:
            self.writes.append(text)
        return super().write(text)


@pytest.fixture
def show(monkeypatch):
    monkeypatch.setenv("TERM", "xterm-256color")
    for name in "NO_COLOR", "FORCE_COLOR":
        monkeypatch.delenv(name, raising=False)

    def show(event, verbosity=0, format="text", **stream_options):
        stream = Stream(**stream_options)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            make_log(verbosity=verbosity, format=format)(event)
        assert len(stream.writes) <= 1
        return re.sub(r"^\d\d:\d\d:\d\d ", "", "".join(stream.writes))

    return show


def test_a_reload_is_one_block(show):
    assert show(replace(LANDED, notes=(NOTE,))).splitlines() == [
        "rewire reloaded cart.py in 18 ms",
        "  ~ changed method   Cart.total  cart.py:14",
        "  + added   function discount    cart.py:31",
        "  - removed value    TAX         cart.py:2",
        "  ! pool  cart.py:5",
        "    was built from the old SIZE",
        "    restart to rebuild it",
    ]


def test_a_syntax_error_has_its_caret_under_the_fault(show):
    assert show(Reload((EDIT,), failure=SYNTAX)).splitlines() == [
        "rewire did not reload cart.py",
        "  cart.py:3: invalid syntax",
        "      x = '漢' $ 1",
        "               ^",
        "  The last good code is still running.",
        "  fix it",
    ]


@pytest.mark.parametrize("text", ["'漢\x1b' $", "x" * 500 + "$" + "y" * 500])
def test_the_caret_survives_escapes_and_long_lines(show, text):
    failure = replace(SYNTAX, text=text, column=text.index("$") + 1)
    source, caret = show(Reload(failure=failure), encoding="ascii").splitlines()[2:4]
    assert source.index("$") == caret.index("^") < len(source) < 140


def test_a_raising_statement_shows_what_had_run(show):
    text = show(Reload(failure=RAISED))
    assert "    Traceback\n      here\n" in text and "cart.py:8  connect()" in text


def test_verbosity(show):
    assert show(LANDED, -1) == show(Notice("info", "x"), -1) == show(Notice("detail", "x")) == ""
    assert all(show(event, -1) for event in EVENTS)
    assert "Cart.total" not in show(EVENTS[0], -1)
    assert show(Notice("detail", "why"), 1) == "rewire why\n"
    assert "  -b = 2\n  +b = 3\n" in show(LANDED, 1) and "b = 3" not in show(LANDED)


def test_a_huge_reload_is_compact_but_names_all_that_was_not_applied(show):
    names = [f"m{n}.py" for n in range(200)]
    huge = Reload(
        tuple(replace(EDIT, file=name) for name in names),
        tuple(replace(CHANGES[0], file=name) for name in names),
    )
    text = show(huge)
    assert len(text.splitlines()) < 15 and re.search("190 more files +190 changed", text)
    assert show(huge, 1).count("Cart.total") == 200
    assert show(replace(huge, notes=(NOTE,) * 200)).count(NOTE.reason) == 200


def test_colour_needs_a_terminal_and_no_objection(show, monkeypatch):
    coloured = show(LANDED, terminal=True)
    for code, name in (33, "Cart.total"), (32, "discount"), (31, "TAX"):
        assert f"\x1b[{code}m{name}" in coloured
    assert "\x1b" not in show(LANDED)
    monkeypatch.setenv("NO_COLOR", "1")
    assert show(LANDED, terminal=True) == show(LANDED)


def test_without_rich_the_log_is_plain(show, monkeypatch):
    for name in "rich.console", "_rewire_own.rich.console":  # which one depends on earlier tests
        monkeypatch.setitem(sys.modules, name, None)
    assert show(LANDED, terminal=True) == show(LANDED)


@pytest.mark.parametrize("terminal", [False, True])
def test_the_users_text_stays_text(show, terminal):
    odd = "[red]a[/b] :smile: \x1b]0;t\x07\x9b\r\u202e"
    events = [
        Reload(
            (FileEdit(odd, "", odd),),
            (Change("added", "value", odd, odd, odd, 1),),
            (Note(odd, odd, 1, odd, odd),),
        ),
        Reload(failure=Failure("raised", odd, 1, odd, odd, odd, 1, odd, (Statement(odd, 1, odd),))),
        Notice("error", odd, odd, 1, odd),
    ]
    for event in events:
        text = re.sub(r"\x1b\[[\d;]*m", "", show(event, 1, terminal=terminal))
        assert text.replace("\n", "").isprintable()
        assert r"[red]a[/b] :smile: \x1b]0;t\x07\x9b\r\u202e" in text


def test_paths_are_shown_from_where_the_program_started(show, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert show(Notice("info", "hi", str(tmp_path.resolve() / "a.py"), 2)) == "rewire a.py:2: hi\n"


def test_the_log_outlives_whatever_happens_to_stderr(project):
    program = project.python("-c", """
import os, sys
from rewire._model.events import Notice
from rewire._log import make_log
log = make_log(verbosity=0, format="text")
sys.stderr = sys.stdout
log(Notice("info", "replaced \\u00e9"))
reader, writer = os.pipe()
os.close(reader)
os.dup2(writer, 2)
log(Notice("info", "broken"))
sys.__stderr__.close()
log(Notice("info", "closed"))
print("alive")
""", env={"PYTHONIOENCODING": "ascii", "FORCE_COLOR": "1"})  # fmt: skip
    assert (program.finish(), program.stdout) == (0, ["alive"])
    assert len(program.stderr) == 1 and r"replaced \xe9" in program.stderr[0]


@pytest.mark.parametrize("event", EVENTS)
def test_json_round_trip(show, event):
    assert from_json(json.loads(json.dumps(to_json(event)))) == event
    (line,) = show(event, 1, "json", encoding="ascii").splitlines()
    assert from_json(json.loads(line)) == event


def test_the_json_log_holds_sources_only_when_verbose(show):
    data = json.loads(show(LANDED, format="json"))
    assert (data["event"], data["landed"], data["files"]) == ("reload", True, [{"file": "cart.py"}])
    assert from_json(data).changes == CHANGES


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ([], "must be an object"),
        ({"event": []}, "'event' must be one of"),
        ({"event": "notice", "level": "info"}, "notice.text is missing"),
        ({"event": "notice", "level": {}, "text": ""}, "notice.level must be one of"),
        ({"event": "notice", "level": "info", "text": "", "line": True}, "whole number"),
        ({"event": "reload", "changes": "ab"}, "reload.changes must be a list"),
        ({"event": "reload", "notes": [1]}, "reload.notes[0] must be an object"),
        ({"event": "reload", "seconds": float("nan")}, "must be a number"),
    ],
)
def test_malformed_json_is_refused_by_name(data, complaint):
    with pytest.raises(ValueError, match=re.escape(complaint)):
        from_json(data)
