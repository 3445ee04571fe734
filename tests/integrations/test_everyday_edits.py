"""After each edit of fixtures/servers, the live server answers as a freshly started one does."""

import re
import sys
import tomllib

import pytest
from harness import CHECKOUT
from served import TAKEN_OVER, Server

FILES = sorted((CHECKOUT / "fixtures" / "servers").glob("*.toml"))


def save(project, changes):
    texts = {}
    for name, old, *new in changes:
        if not new:
            (project.root / name).unlink()
        elif old:
            text = texts.get(name) or (project.root / name).read_text()
            assert old in text, f"no {old!r} in {name}"
            texts[name] = text.replace(old, new[0], 1)
        else:
            texts[name] = new[0]
    project.write({name: text.encode() for name, text in texts.items()})


def answers(server, requests):
    def without_tokens(status, body, *headers):
        return status, re.sub(r'value="\w{64}"', "", body), *headers

    return {request: without_tokens(*server.ask(request)) for request in requests}


def fresh_answers(project, fixture):
    server = Server(project, fixture["fresh"], plain=True, env={"PYTHONDONTWRITEBYTECODE": "1"})
    try:
        return answers(server.wait(), fixture["requests"])
    finally:
        server.program.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="there the port closes during a restart")
@pytest.mark.timeout(600)
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_live_server_answers_as_a_fresh_one(project, file):
    fixture = tomllib.loads(file.read_text(encoding="utf-8"))
    project.write(fixture["files"])
    if "prepare" in fixture:
        assert project.python("-B", *fixture["prepare"].split()).finish() == 0
    live = Server(project, fixture["command"]).wait()
    live.program.event(TAKEN_OVER)
    previous, faults = answers(live, fixture["requests"]), []
    with live.under_load(pause=0.2):
        for kind in ("in_place", "restarting"):
            for name, changes in fixture[kind].items():
                save(project, changes)
                outcome = live.outcome()
                if kind != ("restarting" if type(outcome) is str else "in_place"):
                    faults.append(f"{name}: {outcome}")
                found = answers(live, fixture["requests"])
                expected = fresh_answers(project, fixture)
                assert expected != previous, f"{name} shows in no answer"
                assert found == expected, f"{name}: {outcome}, after {faults}"
                previous = expected
    assert not faults, "\n".join(faults)
