"""Attributes that a constructor newly assigns, as old instances get them."""

import gc
import inspect
import weakref

import pytest
from class_cases import Case, cases, check

SOURCE = """
import copy, pickle
LIMIT = 3
class Base:
    def hello(self): return "hi"
class A(Base):
    shared = None
    def __init__(self, name, other, size=2):
        self.name = name
        pass
    def setup(self): pass
class Sub(A): pass
"""


def added(lines, same="", *edits, **more):
    body = "\n        ".join(lines.split("\n"))
    edits = ("        pass", "        " + body, *edits)
    return Case(SOURCE, edits, "a, b, sub = A('a', 0), A('b', 0), Sub('s', 0)", same, **more)


@cases(
    own_value=added("self.x = []", "a.x, a.x is a.x, a.x is b.x, sub.x, hasattr(A, 'x')"),
    globals_and_defaults=added("self.x: int = LIMIT * size", "a.x"),
    argument_that_was_kept=added("self.x = name.upper()", "a.x, b.x"),
    new_parameter=added("self.x = y", "a.x", "size=2", "size=2, *, y=7"),
    private_name=added("self.__x = 1", "a._A__x"),
    tuple_target=added("self.name, self.x = name, 2", "a.x, a.name"),
    chained=added("self.x = self.y = []", "a.y is a.x"),
    on_each_other=added("self.x = [1]\nself.y = self.x * 2", "a.y, a.x"),
    shared_local=added("t = []\nself.x = t\nself.y = (t,)", "a.y[0] is a.x"),
    filled_in_a_loop=added(
        "self.x = {}\nfor i in range(LIMIT):\n    if i == 1: continue\n    self.x[i] = i", "a.x"
    ),
    comprehension_and_lambda=added(
        "self.x = [name * i for i in range(size)]\nself.f = lambda: self.x", "a.f()"
    ),
    calls_super=added("self.x = super().hello()", "a.x"),
    in_a_try=added("try:\n    self.x = 1 / 0\nexcept ArithmeticError:\n    self.x = 0", "a.x"),
    in_a_helper=added("self.setup()", "a.x", "setup(self): pass", "setup(self): self.x = 1"),
    in_a_helper_that_may_not_run=added(
        "if size: self.setup()",
        "a.x, hasattr(A('n', 0, size=0), 'x')",
        "setup(self): pass",
        "setup(self): self.x = 1",
    ),
    class_default=added("self.shared = []", "a.shared, A.shared, Sub.shared, a.shared is b.shared"),
    under_an_if=added(
        "if size > 1:\n    self.x = 1", "a.x, hasattr(A('n', 0, size=0), 'x'), vars(A('n', 0))"
    ),
    probed_before_it_is_set=added("self.x = hasattr(self, 'x')", "a.x, A('n', 0).x"),
    deleted=added(
        "self.x = 1",
        "bool(n := A(0, 0)), n.setup(), hasattr(n, 'x')",
        "setup(self): pass",
        "setup(self): del self.x",
    ),
    pickled=added("self.x = [1]", "pickle.loads(pickle.dumps(a)).x, copy.copy(b).x"),
    unknown_argument=added(
        "self.x = other",
        "A('n', 4).x",
        after="assert not hasattr(a, 'x')",
        notes=("A.x: instances that were made before this edit lack it: it needs the argument",),
    ),
    was_a_class_attribute=Case(
        "class A:\n    x = []\n    def __init__(self): pass",
        ("    x = []\n", "", "pass", "self.x = []"),
        before="a, b = A(), A()",
        same="a.x, a.x is b.x, hasattr(A, 'x')",
    ),
    was_a_property=Case(
        "class A:\n    def __init__(self): pass\n    @property\n    def x(self): return 1",
        ("pass", "self.x = 2", "    @property\n    def x(self): return 1", ""),
        before="a = A()",
        same="a.x, A().x",
    ),
    goes_behind_a_property=Case(
        "class A:\n    def __init__(self, x): self.x = x",
        ("self.x = x", "self._x = x\n    @property\n    def x(self): return self._x"),
        before="a = A(3)",
        same="a.x, A(4).x",
    ),
    new_base=Case(
        "class B:\n    def __init__(self): self.log = []\nclass A: pass",
        ("A:", "A(B):"),
        before="a = A()",
        same="a.log",
    ),
)
def test_new_attribute(live, case):
    check(live, case)


def test_the_newest_initial_value_counts_and_a_dropped_attribute_goes(live, monkeypatch):
    lib = live.load(SOURCE)
    early, late, never = (lib.A("", 0) for _ in range(3))
    with monkeypatch.context() as patch:
        for search in ("get_objects", "get_referrers"):
            patch.setattr(gc, search, None)
        live.edit("        pass", "        self.x = 1")
    assert early.x == 1
    live.edit("self.x = 1", "self.x = 10")
    assert (early.x, late.x) == (10, 10)
    live.edit("self.x = 10", "pass")
    assert not hasattr(never, "x") and "x" not in vars(lib.A)


def test_an_argument_is_found_through_several_renames(live):
    lib = live.load("class A:\n    def __init__(self, size): self.a = size")
    first = lib.A(1)
    live.edit("self.a", "self.b")
    second = lib.A(2)
    assert not live.edit("self.b", "self.c").notes
    assert (first.c, second.c) == (1, 2)


def test_a_constructor_with_a_conditional_attribute_goes_on_following_edits(live):
    lib = live.load(SOURCE)
    old = lib.A("", 0)
    live.edit("        pass", "        if size: self.x = 1")
    live.replace("size=2", "size=2, more=5")
    assert not live.edit("self.x = 1", "self.x = 1\n        self.y = more").notes
    new = lib.A("", 0, 0, 6)
    assert (old.x, old.y, new.y, hasattr(new, "x")) == (1, 5, 6, False)
    assert "more=5" in str(inspect.signature(lib.A))


def test_a_failed_computation_shows_its_error_and_is_tried_again(live):
    lib = live.load(SOURCE)
    old = lib.A("", 0)
    live.edit("        pass", "        self.x = 1 / LIMIT")
    lib.LIMIT = 0
    with pytest.raises(ZeroDivisionError):
        _ = old.x
    lib.LIMIT = 2
    assert old.x == 0.5


def test_values_kept_beside_slotted_instances_are_freed(live):
    lib = live.load("class A:\n    __slots__ = ()\nclass Value: pass")
    live.edit("()", "('x',)")
    references = []
    for _ in range(500):
        instance = lib.A()
        assert not hasattr(instance, "x")
        instance.x = lib.Value()
        references.append(weakref.ref(instance.x))
    assert sum(each() is not None for each in references) < 50


def test_old_model_takes_extra_attributes_once_they_are_allowed(live):
    old = live.load("import pydantic\nclass Item(pydantic.BaseModel):\n    n: int = 0").Item()
    live.edit("BaseModel)", "BaseModel, extra='allow')")
    old.note = 1
    assert old.model_dump() == {"n": 0, "note": 1}


def test_a_dataclass_edit_asks_nothing_of_unrelated_classes(live):
    lib = live.load("""
        import dataclasses
        class Meta(type):
            def __getattribute__(cls, name): raise SystemError(name)
        class Touchy(metaclass=Meta): pass
        @dataclasses.dataclass
        class Point:
            x: int = 0
    """)
    live.edit("x: int = 0", "x: int = 1")
    assert lib.Point().x == 1
