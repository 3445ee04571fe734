"""Edits of classes, each checked against a fresh start and for a clean rollback."""

import sys
import textwrap
import types
from dataclasses import dataclass

import pytest


@dataclass
class Case:
    """Describes one edit of a module, and what must hold after it.

    `edits` alternate old and new text. `before` runs ahead of them, and `after` holds assertions.
    Each line of `same` is an expression that must give what it gives after a fresh start. It must
    raise if, and only if, it ends in a comment such as `# raises TypeError`.
    """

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


def raising(error, *expressions):
    """Return lines for `same` that must each raise the error of that name."""
    return "".join(f"\n{expression}  # raises {error}\n" for expression in expressions)


def outcomes(lines, lib, variables, *, check_errors=True):
    """Evaluate each line, and return the repr of its value or the name of its error.

    A line's comment speaks of the edited source. So before the edit, pass `check_errors=False`.
    """
    found = {}
    for line in filter(None, map(str.strip, lines.splitlines())):
        expression, _, expected_error = line.partition("  # raises ")
        code = compile(expression, "<same>", "eval")
        try:
            value = eval(code, {**vars(lib), **variables})
        except Exception as error:
            if check_errors and type(error).__name__ != expected_error:
                raise AssertionError(f"unexpected {type(error).__name__} in: {line}") from error
            found[line] = f"raised {type(error).__name__}"
        else:
            assert not (check_errors and expected_error), f"got {value!r} from: {line}"
            found[line] = repr(value)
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
    """Return the classes' attributes, to keep their ids in use, and the shape to compare."""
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

    behaviour = outcomes(case.same, lib, variables, check_errors=False)
    _held, shape = snapshot(lib, variables)
    # A decorator that adds slots leaves a class behind even at a fresh start.
    known = set().union(*map(type.__subclasses__, classes_of(lib).values()))
    failed = live.save(text + "\nraise KeyError('late')\n", lands=False)
    assert "late" in failed.failure.reason, failed.failure
    assert_same(snapshot(lib, variables)[1], shape)
    assert_same(outcomes(case.same, lib, variables, check_errors=False), behaviour)

    outcome = live.save(text)
    expected = fresh_start(text, case.before, case.same)  # first, so that a typo fails as one
    assert_same(outcomes(case.same, lib, variables), expected)
    run(case.after, lib, variables)
    reasons = [
        f"{note.name}: {note.reason}" for note in outcome.notes if str(live.root) in note.file
    ]
    assert len(reasons) == len(case.notes), reasons
    for note in case.notes:
        assert any(note in reason for reason in reasons), reasons
    for cls in classes_of(lib).values():
        assert (
            not set(type.__subclasses__(cls))
            - {*classes_of(lib).values(), *known}
            - {each for each in type.__subclasses__(cls) if "[" in each.__name__}
        ), "a ghost"
