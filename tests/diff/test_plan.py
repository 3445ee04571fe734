"""The comparison of two sources, with no running program."""

import ast
import textwrap

import pytest

from rewire._diff.fingerprints import as_statement, fingerprint
from rewire._diff.names import uses_of
from rewire._diff.pairing import pair
from rewire._diff.plan import Plan
from rewire._diff.renames import is_renamed
from rewire._diff.source import Outline


def outline(text):
    return Outline(textwrap.dedent(text).lstrip("\n").encode(), "lib.py")


def plan(old, new):
    return Plan(outline(old), outline(new))


def changes(old, new):
    made = plan(old, new)
    found = [*made.member_changes("lib"), *made.statement_changes("lib")]
    return sorted((change.kind, change.what, change.name) for change in found)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("def f(): return 1", "def f(): return 2", [("changed", "function", "f")]),
        ("def f(): return 1", "# why\n\ndef f():\n    return (1)  # one", []),
        ("A = 1", "A: int = 1", []),
        ("A = 1", "A = True", [("changed", "value", "A")]),
        ("A = 1\nB = 2", "B = 2\nA = 1", []),
        ("A = 1", "if True:\n    A = 1", [("added", "statement", "if True:")]),
        ("import os", "", [("removed", "import", "os")]),
        (
            "class A:\n    X = 1",
            "class A:\n    X = 1\n    def m(self): pass",
            [("added", "method", "A.m")],
        ),
        ("", "class A:\n    def m(self): pass", [("added", "class", "A")]),
        ("class A:\n    X = 1", "class A:\n    X = 2", [("changed", "value", "A.X")]),
        (
            "def f():\n    def g(): return 1",
            "def f():\n    def g(): return 2",
            [("changed", "function", "f.<locals>.g")],
        ),
    ],
)
def test_changes(old, new, expected):
    assert changes(old, new) == expected


def test_only_the_types_whose_code_differs_are_changed():
    source = "class A:\n    def m(self): return 1\nclass B:\n    def m(self): return {}"
    assert plan(source.format(1), source.format(2)).changed_types == {"<module>", "B"}


@pytest.mark.parametrize(
    ("new", "edited"),
    [("def f(a): return 2", False), ("def f(a=1): return 1", True), ("def f(a): yield 1", True)],
)
def test_a_signature_is_edited_by_its_parameters_or_its_kind(new, edited):
    assert plan("def f(a): return 1", new).members["f"].signature_edited is edited


def test_lambdas_are_matched_by_their_purpose_and_not_their_order():
    made = plan(
        "T = {\n'a': lambda: 1,\n'b': lambda: 2}", "T = {\n'b': lambda: 20,\n'a': lambda: 10}"
    )
    pairs = {d.old.text: d.new.text for d in made.members.values() if d.latest.definition.is_lambda}
    assert pairs == {"lambda: 1": "lambda: 10", "lambda: 2": "lambda: 20"}


def test_comments_do_not_decide_between_identical_statements():
    old = "A = 1\n# first\nping()\nB = 2\n# second\nping()\nC = 3"
    body = plan(old, "A = 1\nB = 2\n# first first first\nping()\nC = 3").body
    assert body.new[2].twin.node.lineno == 6


@pytest.mark.parametrize(
    ("old", "new", "renames"),
    [
        ("a = {}\ndef f(): return a", "b = {}\ndef f(): return b", {"a": "b"}),
        ("a = {}\ndef f(): return a", "b = {}\ndef f(): return b or 1", {"a": "b"}),
        ("a = {}\ndef f(): return a", "b = {}\ndef g(): return b", {"a": "b"}),
        ("a = 0\nb = 0\nprint(a, b)", "d = 0\nc = 0\nprint(c, d)", {"a": "c", "b": "d"}),
        ("a = {}\ndef f(): return a[1]", "b = {}\ndef g(): return len(b)", {}),
        ("a = {}\ndef f(): return a", "b = []\ndef f(): return b", {}),
        ("# a by user\na = {}", "# b by level\nb = {}", {}),
        ("a = {}\nprint('a')", "b = {}\nprint('b')", {}),
        ("def a(): pass\na()", "def b(): pass\nb()", {}),
        ("def a(): pass\nuse(a)", "def b(): pass  # new\nuse(b)", {"a": "b"}),
        ("@d\ndef a(): pass\nuse(a)", "@d\ndef b(): pass\nuse(b)", {"a": "b"}),
    ],
)
def test_a_name_is_renamed_only_together_with_a_use(old, new, renames):
    assert plan(old, new).body.renames == renames


def test_an_attribute_may_be_renamed_by_a_use_in_another_file():
    same = outline("x = 1"), outline("x = 1")
    user = outline("def f(p): return p.hp"), outline("def f(p): return p.health")
    assert is_renamed([same, user], "hp", "health") and not is_renamed([same], "hp", "health")


@pytest.mark.parametrize(
    ("a", "b"),
    [("1", "1.0"), ("0.0", "-0.0"), ("'a'", "b'a'"), ("a", "'a'"), ("[[1], 2]", "[[1, 2]]")],
)
def test_fingerprints_tell_lookalikes_apart(a, b):
    assert fingerprint(ast.parse(a)) != fingerprint(ast.parse(b))


def test_a_statement_does_not_depend_on_the_bodies_in_it():
    assert as_statement(ast.parse("f = lambda: 1")) == as_statement(ast.parse("f = lambda: 2"))


def test_uses_of_a_statement():
    uses = uses_of(ast.parse("a, t['k'] = f(b.c), [i for i in d]").body[0])
    assert (uses.binds, uses.stores, uses.calls) == ({"a"}, {("t", ("k",))}, {("f",)})
    assert uses.reads == {("f",), ("b", "c"), ("d",)}


def test_pairing_tries_the_stricter_key_first():
    assert pair(["ab", "ac"], ["ac", "ad"], [str, lambda text: text[0]], str) == {
        "ac": "ac",
        "ad": "ab",
    }
