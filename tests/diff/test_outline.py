"""An outline's shortcuts give what parsing and compiling the whole text gives."""

import ast
import copy
import random
import sys
import warnings
from types import CodeType

import pytest

from rewire._diff import fingerprints
from rewire._diff.names import uses_of
from rewire._diff.parsing import is_unread
from rewire._diff.source import Outline, copied

ROWS = "".join(f"    'é{n}': ({n}, -1.5e3, [None, \"]\"]),  # {'{' * 300}\n" for n in range(4))
TABLE = "TABLE = {\n" + ROWS + "}\n"
METHOD = "    def get(self):\n        self.__seen = os.getcwd()\n        return super().get(T)\n"
BLOCKS = [
    "import os\n",
    "from os import path as os, sep\n",
    "os = None\n",
    "super = print\n",
    "def where():\n    'Its doc.'\n    return os.getcwd(), [n for n in sep], (n for n in sep)\n",
    "def count():\n    global total\n    total = 1\n",
    "def hide():\n    global super\n    super = 1\n",
    "total = 0\nprint(total)\n",
    "@first\n@second(lambda: 1,\n  2)\nasync def fetch(a: int = lambda: (\n  1),  # a):\n) -> T:\n"
    "    async for b in a:\n        yield b;\n# at the margin\n",
    "def short(): return 1\ndef after():\n    return 'é', (\n2\n)\n",
    "def text():\n    return '''\ndef where():\n    pass\n'''\n",
    "def outer(a):\n    class Local:\n        b = a\n    return lambda: a\n",
    "def odd(a=':', b='(#'):\n    return a \\\n        + b\n",
    "def tabs():\n\tif 1:\n\t\treturn 2\n\f\n",
    "if 0:\n    def dead():\n        return 1\nelse:\n    def dead():\n        return 1\n",
    "try:\n    pass\nfinally:\n    def twice():\n        return 1\n",
    "match os:\n    case 1:\n        def matched():\n            return 1\n",
    "class One:\n" + METHOD,
    "class Two(One):\n"
    + METHOD
    + "    class Inner:\n        def put(self):\n            self.a = 1\n",
    "class One:\n    global get\n" + METHOD,
    'NOTE = """\nclass One:\n' + METHOD + '"""\n',
    TABLE,
    "HINTED: dict[str, T] = {\n" + ROWS + "}  # the end\n",
    "CALLS = {\n" + ROWS + "    1: print(),\n}\n",
    "JOINED = {\n" + ROWS + "}.keys()\n",
    "MARGIN = [{\n" + ROWS + "}\n,2]\n",
    "É = [1, '" + "é" * 1000 + "']\n",
    "QUOTED = '''\n" + TABLE.replace("'", '"') + "'''\n",
]
if sys.version_info >= (3, 12):
    BLOCKS += ["class One[T]:\n" + METHOD, "def same[T](a: T):\n    return T, f'{a['b']}'\n"]
HEADS = ["", "", "from __future__ import annotations\n", "# coding: latin-1\n", "\ufeff"]
LINES = ["", "# note", "    pass", "        self.b = 1", "x = 1", "'''", '"""', "(", "@first", "\\"]


def encoded(head, lines, newline):
    return (
        (head + "\n".join(lines))
        .replace("\n", newline)
        .encode("latin-1" if "lat" in head else "utf-8")
    )


def edited(lines, chance):
    lines, at = list(lines), chance.randrange(len(lines))
    match chance.randrange(5):
        case 0:
            del lines[at]
        case 1:
            lines.insert(at, chance.choice(LINES))
        case 2:
            lines[at] = lines[at].replace("One", "Three").replace("1", "2")
        case _:
            starts = [n for n, line in enumerate(lines) if line[:3] in ("def", "cla", "imp", "")]
            at = chance.choice(starts or [0])
            lines[at:at] = chance.choice(BLOCKS).splitlines()
    return lines


def described(code):
    consts = [described(each) if type(each) is CodeType else repr(each) for each in code.co_consts]
    names = [name for name in dir(code) if name.startswith("co_") and name not in LEFT_OUT]
    return {name: getattr(code, name) for name in names}, consts


LEFT_OUT = {"co_consts", "co_lines", "co_positions", "co_branches", "co_lnotab"}


def assert_is_as_the_whole(outline):
    code = compile(outline.data, "lib.py", "exec", dont_inherit=True)
    tree = ast.parse(outline.data)
    assert uses_of(outline.tree) == uses_of(tree)
    assert described(outline.complete_code(outline.root)) == described(code)
    assert ast.dump(outline.tree, include_attributes=True) == ast.dump(
        tree, include_attributes=True
    )


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")
def test_generated_edits(seed):
    chance = random.Random(seed)
    head, newline = chance.choice(HEADS), chance.choice(["\n", "\n", "\r\n"])
    lines = "".join(chance.sample(BLOCKS, 7)).split("\n")
    outline = Outline(encoded(head, lines, newline), "lib.py", has_compiled=True)
    assert_is_as_the_whole(outline)
    for _ in range(6):
        head = chance.choice([head, head, head, *HEADS[:3]])
        data = encoded(head, later := edited(lines, chance), newline)
        try:
            compile(data, "lib.py", "exec", dont_inherit=True)
        except SyntaxError as error:
            with pytest.raises(SyntaxError) as caught:
                Outline(data, "lib.py", earlier=outline)
            assert (caught.value.msg, caught.value.lineno) == (error.msg, error.lineno)
        else:
            lines, outline = later, Outline(data, "lib.py", earlier=outline)
            assert_is_as_the_whole(outline)


@pytest.mark.parametrize("block", BLOCKS, ids=range(len(BLOCKS)))
def test_each_block_comes_and_goes_above_unedited_code(block):
    rest = "class One:\n" + METHOD + "ONE = [1," + " " * 1000 + "]\n"
    outline = Outline(rest.encode(), "lib.py", has_compiled=True)
    for text in block + rest, "\n" + block + rest, rest:
        assert_is_as_the_whole(outline := Outline(text.encode(), "lib.py", earlier=outline))


def test_an_edit_parses_and_compiles_no_other_function_or_table():
    text = TABLE + "def kept():\n    return 1\n\ndef edited():\n    return 1\n"
    old = Outline(text.encode(), "lib.py", has_compiled=True)
    new = Outline((text + "    more()\n").encode(), "lib.py", earlier=old)
    assert [is_unread(node) for node in old.tree.body] == [True, True, True]
    assert [is_unread(node) for node in new.tree.body] == [True, True, False]
    assert new.root.children[0].code is old.root.children[0].code
    assert "é1" not in repr(new.root.code.co_consts)


@pytest.mark.parametrize("copy_of", [copy.copy, copy.deepcopy, copied])
def test_an_unread_node_is_copied_and_compared_as_an_ordinary_one(copy_of):
    data = (TABLE + "def f():\n    return 1\n").encode()
    for index, whole in enumerate(ast.parse(data).body):
        first, second = (Outline(data, "lib.py", has_compiled=True).tree.body[index] for _ in "ab")
        assert fingerprints.as_statement(first) == fingerprints.as_statement(whole)
        assert type(twin := copy_of(second)) is type(whole)
        assert ast.dump(twin, include_attributes=True) == ast.dump(whole, include_attributes=True)


def test_an_edited_function_warns_once():
    old = Outline(b"def f():\n    return 1\ndef g():\n    return 2\n", "lib.py")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        new = Outline(old.data.replace(b"2", b"'\\d', g is 1"), "lib.py", warn=True, earlier=old)
        ast.dump(new.tree)
    assert [each.lineno for each in caught] == [4, 4]
