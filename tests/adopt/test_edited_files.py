"""Files that were edited between their import and the adoption."""

import py_compile

import pytest

LIB = """
RATE = 1
TABLE = sorted([2, 1])
count = 0
class Cart:
    def __init__(self):
        self.items = []
    def total(self, extra=1):
        "Old."
        return RATE + extra
def make(n):
    return lambda: n + 1
def tick():
    global count
    count += 1
def gone(): return 1
"""


@pytest.fixture
def lib(early):
    module = early.load(LIB)
    module.tick()
    return module


def test_an_unedited_file_gets_no_warning(early, lib):
    early.watch()
    assert not early.notices() and len(early.events) == 1


def test_edited_functions_land_with_what_they_need(early, lib):
    cart, callback = lib.Cart(), lib.make(1)
    early.replace("RATE = 1", "import math\nRATE = 1\nMORE = 100\ndef half(n): return n / 2")
    early.replace("extra=1", "extra=2, *, scale=1")
    early.replace('"Old."\n        return RATE', '"New."\n        return self.tax() + MORE')
    early.replace("def make", "    def tax(self): return math.floor(half(21))\ndef make")
    early.replace("items = []", "items = []\n        self.owner = 'nobody'")
    early.replace("n + 1", "n + 10")
    assert early.watch().too_early == ()
    assert (cart.total(scale=3), callback(), cart.owner, lib.count) == (112, 11, "nobody", 1)
    assert cart.total.__doc__ == "New." and lib.gone.__code__.co_firstlineno == 20
    assert not early.reload().files
    assert not early.edit("n + 10", "n + 20").notes and callback() == 21


def test_without_a_bytecode_cache_literals_and_lost_functions_are_named(early, lib):
    early.replace("RATE = 1", "RATE = 2")
    early.replace("def gone(): return 1\n", "")
    early.replace("n + 1", "n + 2")
    early.watch()
    (text,) = early.notices()
    assert "`RATE` (line 1)" in text and "`gone`" in text and "cannot be seen" in text
    assert "count" not in text and (lib.RATE, lib.gone()) == (1, 1)
    early.edit("RATE = 2", "RATE = 3")
    assert lib.RATE == 3


def test_the_bytecode_cache_tells_exactly_what_else_was_edited(early, lib):
    py_compile.compile(lib.__file__)
    early.replace("RATE = 1", "# moved\nRATE = 1")
    early.replace("[2, 1]", "[3, 1]")
    early.replace("n + 1", "n + 2")
    early.watch()
    (text,) = early.notices()
    assert "`TABLE` (line 3) may not be as the file says;" in text and "RATE" not in text


def test_with_the_bytecode_cache_an_edit_of_functions_alone_gets_no_warning(early, lib):
    py_compile.compile(lib.__file__)
    early.replace("self.items = []", "self.items = []\n        self.n = 0")
    early.replace("extra=1", "extra=len('ab')")
    early.watch()
    assert not early.notices() and lib.Cart().total() == 3


def test_a_file_that_does_not_compile_is_adopted_at_the_fix(early, lib):
    early.replace("n + 1", "n + (")
    assert early.watch().too_early == ("lib",)
    assert "does not compile" in early.notices()[0]
    early.edit("n + (", "n + 5")
    assert lib.make(1)() == 6


def test_a_new_statement_that_raises_holds_the_edits_back(early, lib):
    early.replace("def make", "EXTRA = 1 / 0\ndef make")
    early.replace("n + 1", "n + EXTRA")
    early.watch()
    assert early.events[-1].failure.kind == "raised" and lib.make(1)() == 2
    early.edit("1 / 0", "4")
    assert lib.make(1)() == 5


def test_a_running_script_takes_the_edits_of_its_functions(project):
    main = """
        import sys
        def word(): return "old"
        print("up")
        for line in sys.stdin:
            print("=", eval(line))
    """
    project.write({"main.py": main})
    program = project.python("main.py")
    program.line("up")
    project.edit(
        "main.py", 'def word(): return "old"', "\n\ndef new(): return 1\ndef word(): return new()"
    )
    project.edit("main.py", '"=", ', '"= ", ')
    assert program.ask("__import__('rewire').watch(automatic=False) and word()") == "1"
    program.error_line("`for line in sys.stdin:` (line 7) may not be as the file says")
    project.edit("main.py", "return 1", "return 2")
    assert program.ask("__import__('rewire').reload() and word()") == "2"
