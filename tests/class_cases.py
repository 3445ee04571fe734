"""Edits of classes, each checked against a fresh start and for a clean rollback."""

import sys
import textwrap
import types
from dataclasses import dataclass

import pytest


@dataclass
class Case:
    """`edits` alternate old and new text. `before` runs ahead of them. Each line of `same` gives
    what it gives after a fresh start, and `after` holds assertions."""

    source: str
    edits: tuple
    before: str = ""
    same: str = ""
    after: str = ""
    notes: tuple = ()


def cases(**named):
    return pytest.mark.parametrize("case", named.values(), ids=named)


def run(text, lib, variables):
    scope = {**vars(lib), "lib": lib, **variables}
    exec(textwrap.dedent(text), scope)
    return {name: value for name, value in scope.items() if name not in vars(lib)}


def outcomes(lines, lib, variables):
    found = {}
    for line in filter(None, map(str.strip, lines.splitlines())):
        try:
            found[line] = repr(eval(line, {**vars(lib), **variables}))
        except Exception as error:
            found[line] = type(error).__name__
    return found


def fresh_start(text, before, lines):
    module, running = types.ModuleType("lib"), sys.modules["lib"]
    sys.modules["lib"] = module
    try:
        exec(compile(text, "<fresh>", "exec"), vars(module))
        return outcomes(lines, module, run(before, module, {}))
    finally:
        sys.modules["lib"] = running


def classes_of(lib):
    return {n: v for n, v in vars(lib).items() if isinstance(v, type) and v.__module__ == "lib"}


def snapshot(lib, variables):
    """Identities, and the objects themselves so that those stay taken."""
    classes = classes_of(lib)
    held = [dict(vars(cls)) for cls in classes.values()]
    for attributes in held:
        # Reading a class fills in these caches.
        for name in ("__slotnames__", "__annotations__"):
            if not attributes.get(name):
                attributes.pop(name, None)
    return held, {
        "classes": {name: (id(cls), cls.__mro__) for name, cls in classes.items()},
        "attributes": [{name: id(value) for name, value in each.items()} for each in held],
        "subclasses": [set(type.__subclasses__(cls)) for cls in classes.values()],
        "instances": {name: type(value) for name, value in variables.items()},
    }


def assert_same(found, expected):
    for key, value in expected.items():
        assert found[key] == value, f"{key}\n{found[key]}\n{value}"


def check(live, case):
    lib = live.load(case.source)
    variables = run(case.before, lib, {})
    for old, new in zip(case.edits[::2], case.edits[1::2], strict=True):
        live.replace(old, new)
    text = (live.root / "lib.py").read_text()

    behaviour = outcomes(case.same, lib, variables)
    _held, shape = snapshot(lib, variables)
    # A decorator that adds slots leaves a class behind even at a fresh start.
    known = set().union(*map(type.__subclasses__, classes_of(lib).values()))
    failed = live.save(text + "\nraise KeyError('late')\n", lands=False)
    assert "late" in failed.failure.reason, failed.failure
    assert_same(snapshot(lib, variables)[1], shape)
    assert_same(outcomes(case.same, lib, variables), behaviour)

    outcome = live.save(text)
    assert_same(outcomes(case.same, lib, variables), fresh_start(text, case.before, case.same))
    run(case.after, lib, variables)
    reasons = [
        f"{note.name}: {note.reason}" for note in outcome.notes if str(live.root) in note.file
    ]
    assert len(reasons) == len(case.notes), reasons
    for expected in case.notes:
        assert any(expected in reason for reason in reasons), reasons
    for cls in classes_of(lib).values():
        assert (
            not set(type.__subclasses__(cls))
            - {*classes_of(lib).values(), *known}
            - {each for each in type.__subclasses__(cls) if "[" in each.__name__}
        ), "a ghost"
