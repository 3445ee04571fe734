"""Attributes, decorators, bases and slots of plain classes."""

import inspect
import sys
import types

import pytest
from class_cases import Case, cases, check, outcomes

REGISTERED = """
    SEEN = []
    def register(tag):
        def decorate(cls):
            SEEN.append((tag, cls))
            return cls
        return decorate
    TAG = "a"
    @register(TAG)
    class A:
        size = 1
"""
FAMILY = """
    import abc
    SEEN = []
    class Base:
        def __init_subclass__(cls, tag=None):
            SEEN.append(cls.__name__)
            cls.tag = tag
        def who(self): return "base"
    class A:
        made = []
        def __init__(self): self.made.append(self)
        def who(self): return "a" + getattr(super(), "who", str)()
    class Sub(A):
        def who(self): return "sub" + super().who()
    TABLE = {A: "a", "a": A}
    KINDS = (A, int)
    def make(kind=A): return kind()
    ONE = A()
"""
FAMILY_LINES = """
    a.who(), sub.who(), ONE.who(), A().who(), Sub().who(), make().who()
    isinstance(a, A), isinstance(sub, A), isinstance(a, KINDS), isinstance(a, Base)
    TABLE[A], TABLE["a"] is A, A.__subclasses__(), Base.__subclasses__(), Sub.__mro__
    type(A), type(Sub), A.made[0] is ONE
"""


@cases(
    attributes_hints_and_docstring=Case(
        'class A:\n    "Old."\n    a: int = 1\n    gone: str = ""\n    z: int\nTWICE = A.a * 2',
        ("Old.", "New.", "a: int = 1", "b: str\n    a: float = 2", '    gone: str = ""\n', ""),
        same="A.__doc__, A.__annotations__, A.a, TWICE, hasattr(A, 'gone')",
    ),
    private_names_super_and_implicit_wrappers=Case(
        "class B:\n    def f(self): return 1\nclass A(B):\n    pass",
        (
            "pass",
            "__n = 2\n    def f(self): return super().f() + self.__n\n"
            "    def __class_getitem__(cls, key): return cls, key",
        ),
        before="a = A()",
        same="a.f(), A[3], A._A__n",
    ),
    eq_takes_the_hash=Case(
        "class A:\n    pass",
        ("pass", "def __eq__(self, other): return True"),
        same="A() == 1, A.__hash__ is None",
    ),
    eq_gives_it_back=Case(
        "class A:\n    def __eq__(self, other): return True",
        ("def __eq__(self, other): return True", "pass"),
        same="A() == 1, A.__hash__",
    ),
    new_is_deleted=Case(
        "class A:\n    def __new__(cls, x): return super().__new__(cls)\n"
        "    def __init__(self, x): self.x = x",
        ("    def __new__(cls, x): return super().__new__(cls)\n", ""),
        same="A(1).x",
    ),
    property_becomes_a_method=Case(
        "class A:\n    @property\n    def f(self): return 1",
        ("    @property\n", ""),
        before="a = A()",
        same="a.f()",
    ),
    property_gains_a_setter=Case(
        "class A:\n    v = 1\n    @property\n    def f(self): return self.v",
        ("self.v", "self.v\n    @f.setter\n    def f(self, v): self.v = v"),
        same="setattr(a := A(), 'f', 2), a.f",
    ),
    nested_class=Case(
        "class A:\n    class B:\n        x = 1\n    y = B.x + 1",
        ("x = 1", "x = 5"),
        before="b = A.B()",
        same="b.x, A.y, type(b) is A.B",
    ),
    unchanged_descriptor_keeps_its_state=Case(
        "class D:\n    def __set_name__(self, owner, name): self.calls.append(name)\n"
        "    calls = []\nclass A:\n    d = D()\n    x = 1",
        ("x = 1", "x = 2"),
        before="held = vars(A)['d']",
        after="assert vars(A)['d'] is held and D.calls == ['d']",
    ),
    def_becomes_a_class=Case(
        "def A(x): return x",
        ("def A(x): return x", "class A:\n    def __init__(self, x): self.x = x"),
        before="held = A",
        same="held(1).x, A(2).x",
    ),
    class_becomes_a_def=Case(
        "class A:\n    def f(self): return 1",
        ("class A:\n    def f(self): return 1", "def A(): return 2"),
        before="a = A()",
        same="A() == 2",
        after="assert a.f() == 1",
        notes=("still held",),
    ),
    abstractness_reaches_subclasses=Case(
        "import abc\nclass A(abc.ABC):\n    def f(self): ...\nclass B(A): ...\nclass C(B): ...",
        ("    def f", "    @abc.abstractmethod\n    def f"),
        same="type(C())  # raises TypeError\nC.__abstractmethods__",
    ),
    abstract_method_is_deleted=Case(
        "import abc\nclass A(abc.ABC):\n    @abc.abstractmethod\n    def f(self): ...\n"
        "class B(A): ...",
        ("@abc.abstractmethod\n    def f(self): ...", "pass"),
        same="type(B())",
    ),
    duck_typing_is_checked_again=Case(
        "from collections.abc import *\nclass A:\n    def __len__(self): return 0",
        ("__len__", "__iter__"),
        same="isinstance(A(), Sized), isinstance(A(), Iterable)",
    ),
    protocol_gains_a_member=Case(
        "from typing import *\n@runtime_checkable\nclass P(Protocol):\n    def f(self): ...\n"
        "class A:\n    def f(self): pass",
        ("def f(self): ...", "def f(self): ...\n    def g(self): ..."),
        same="isinstance(A(), P)",
    ),
    total_ordering_follows=Case(
        "import functools\n@functools.total_ordering\nclass A:\n"
        "    def __lt__(self, other): return True",
        ("__lt__", "__gt__"),
        same="A() < A(), A() <= A(), A() > A(), A() >= A()",
    ),
    total_ordering_goes=Case(
        "import functools\n@functools.total_ordering\nclass A:\n"
        "    def __lt__(self, other): return True",
        ("@functools.total_ordering\n", ""),
        same="A() < A()\nA() <= A()  # raises TypeError",
    ),
    unchanged_decorator_is_not_called=Case(REGISTERED, ("size = 1", "size = 2"), same="SEEN"),
    decorator_gets_a_new_value=Case(
        REGISTERED, ('TAG = "a"', 'TAG = "b"'), after="assert SEEN[-1] == ('b', A)"
    ),
    decorator_is_dropped=Case(REGISTERED, ("@register(TAG)\n", "")),
    decorator_returns_something_else=Case(
        "def single(cls): return cls()\nclass A:\n    x = 1",
        ("class A", "@single\nclass A"),
        same="type(A), A.x",
    ),
    first_base=Case(
        FAMILY,
        ("class A:", "class A(Base):"),
        before="a, sub = A(), Sub()",
        same=FAMILY_LINES,
        after="assert SEEN[-2:] == ['A', 'Sub']",
    ),
    last_base_goes=Case(
        FAMILY.replace("class A:", "class A(Base):"),
        ("A(Base)", "A"),
        before="a, sub = A(), Sub()",
        same=FAMILY_LINES,
    ),
    becomes_abstract=Case(
        FAMILY,
        ("class A:", "class A(abc.ABC):"),
        before="a, sub = A(), Sub()",
        same=FAMILY_LINES.replace("Sub.__mro__", "issubclass(Sub, abc.ABC)"),
    ),
    stops_being_abstract=Case(
        FAMILY.replace("class A:", "class A(abc.ABC):"),
        ("A(abc.ABC)", "A(Base)"),
        before="a, sub = A(), Sub()",
        same=FAMILY_LINES.replace("Sub.__mro__", "issubclass(Sub, abc.ABC)"),
    ),
    gains_a_metaclass=Case(
        FAMILY.replace("SEEN = []", "SEEN = []\n    class Meta(type): pass"),
        ("class A:", "class A(metaclass=Meta):"),
        before="a, sub = A(), Sub()",
        same=FAMILY_LINES,
    ),
    keyword_changes=Case(
        FAMILY.replace("class A:", "class A(Base, tag=1):"),
        ("tag=1", "tag=2"),
        same="A.tag, Sub.tag",
    ),
    becomes_generic=Case(
        "from typing import *\nT = TypeVar('T')\nclass A:\n    pass",
        ("A:", "A(Generic[T]):"),
        before="a = A()",
        same="A[int], A.__parameters__, isinstance(a, A)",
    ),
    exception_changes_its_base=Case(
        "class E(Exception): pass",
        ("Exception", "ValueError"),
        before="e = E()",
        same="isinstance(e, ValueError), isinstance(e, E)",
    ),
    unused_class_changes_its_layout=Case(
        "class A: pass\nclass B(A): pass", ("A:", "A(dict):"), same="B(x=1), B.__mro__"
    ),
    virtual_subclass_stays_one=Case(
        "import abc\nclass V(abc.ABC): pass\nclass B: pass\nclass A: pass\nV.register(A)",
        ("class A:", "class A(B):"),
        same="issubclass(A, V)",
    ),
    dispatch_follows_the_bases=Case(
        "import functools\nclass X: pass\nclass Y: pass\nclass A(X): pass\n"
        "@functools.singledispatch\ndef f(v): return 0\n@f.register\ndef _(v: Y): return 1",
        ("A(X)", "A(Y)"),
        same="f(A())",
    ),
    slot_is_added=Case(
        "import copy\nclass A:\n    __slots__ = ('a',)\n    def __init__(self): self.a = 1",
        ("('a',)", "('a', 'b')", "self.a = 1", "self.a = 1; self.b = [2]"),
        before="a = A()",
        same="a.b, A().b, copy.deepcopy(a).b, a.b is a.b\n"
        "setattr(a, 'c', 1)  # raises AttributeError",
    ),
    slotted_class_gains_a_base=Case(
        "import copy\nclass B:\n    __slots__ = ()\n    y = 2\n"
        "class A:\n    __slots__ = ('x',)\n    def __init__(self): self.x = 1",
        ("class A:", "class A(B):"),
        before="a = A()",
        same="a.x, a.y, A().x, copy.copy(a).x",
    ),
    weak_registries_follow_a_replacement=Case(
        "from weakref import *\nclass B: pass\nclass A: pass\n"
        "K, S, V = WeakKeyDictionary({A: 1}), WeakSet([A]), WeakValueDictionary(a=A)",
        ("class A:", "class A(B):"),
        same="K.get(A), A in S, V['a'] is A",
    ),
    added_hook_hears_of_subclasses=Case(
        "class B: pass\nclass A(B): pass",
        ("B: pass", "B:\n    def __init_subclass__(cls): cls.tag = cls.__name__"),
        after="assert A.tag == 'A'",
    ),
    slots_go=Case(
        "class A:\n    __slots__ = ('a',)",
        ("__slots__ = ('a',)", "pass"),
        same="setattr(A(), 'c', 1)",
    ),
    metaclass_that_reads_the_body=Case(
        "class M(type):\n    def __init__(cls, n, b, body): cls.names = list(body.items())\n"
        "class A(metaclass=M):\n    x = 1",
        ("x = 1", "x = 2"),
        same="A.x, dict(A.names)['x']",
    ),
)
def test_edit(live, case):
    check(live, case)


@pytest.mark.parametrize(
    "line", ["int.typo", "int.typo  # raises TypeError", "int.real  # raises AttributeError"]
)
def test_a_case_fails_on_an_error_that_it_does_not_name_or_get(line):
    with pytest.raises(AssertionError, match=line):
        outcomes(line, types.ModuleType("lib"), {})


@pytest.mark.parametrize(
    ("source", "old", "new"),
    [
        ("class A: pass", "A:", "A(dict):"),
        ("class A:\n    __slots__ = ('a',)", "A:", "A(dict):"),
        ("class A:\n    __slots__ = ()", "__slots__ = ()", "pass"),
        ("class A:\n    __slots__ = ()", "()", "('__dict__',)"),
        ("class M(type):\n    def __init__(*a, **k): pass\nclass B:\n"
         "    def __init_subclass__(c, k): pass\nclass A(B, metaclass=M, k=1): pass", "=1", "=2"),
    ],
)  # fmt: skip
def test_what_cannot_be_done_is_refused(live, source, old, new):
    lib = live.load("X = 1\n" + source)
    instance = lib.A()
    live.replace("X = 1", "X = 2")
    failure = live.edit(old, new, lands=False).failure
    assert failure.kind == "impossible" and "`A`" in failure.reason
    assert type(instance) is lib.A and lib.X == 1


def test_a_new_that_is_rolled_back_leaves_the_class_callable(live):
    lib = live.load("class A:\n    def __init__(self, x): self.x = x\n1 / 1")
    live.replace("1 / 1", "1 / 0")
    live.edit("A:", "A:\n    def __new__(cls, x): return x", lands=False)
    assert lib.A(1).x == 1 and str(inspect.signature(lib.A)) == "(x)"
    live.edit("1 / 0", "1 / 1")
    assert lib.A(1) == 1


def test_bases_that_make_no_class_are_the_edits_fault(live):
    live.load("class B: pass\nclass C(B): pass\nclass A(B): pass")
    assert live.edit("A(B)", "A(B, C)", lands=False).failure.kind == "raised"


def test_a_base_that_is_bound_anew_in_another_module(live):
    live.load("class X:\n    v = 1\nclass Y:\n    v = 2\nBase = X")
    user = live.load("from lib import Base\nclass A(Base): pass", "user")
    instance = user.A()
    live.edit("Base = X", "Base = Y")
    assert instance.v == 2 and type(instance) is user.A


def test_a_replaced_class_reaches_importers_and_locals(live):
    lib = live.load("class B: pass\nclass A: pass")
    user = live.load("from lib import A\nclass Sub(A): pass\nMANY = list[A]", "user")
    held, sub = lib.A, user.Sub
    assert not live.edit("A:", "A(B):").notes
    assert user.A is lib.A and user.Sub is sub and issubclass(sub, lib.B)
    assert type(held()) is lib.A and list[lib.A] == user.MANY


def test_classes_from_a_factory(live):
    lib = live.load("""
        def make(tag):
            class A:
                size = 1
                def __init__(self): self.tag = tag
            return A
    """)
    one, two = lib.make("x")(), lib.make("y")()
    live.replace("size = 1", "size = tag * 2")
    live.edit("self.tag = tag", "self.tag = tag; self.more = [tag]")
    assert (one.size, two.size, one.more, two.more) == ("xx", "yy", ["x"], ["y"])


def test_source_of_a_class_that_moved_down(live):
    lib = live.load("class A:\n    class B:\n        x = 1\n")
    live.edit("class A", "Y = 2\n\nclass A")
    assert inspect.getsource(lib.A.B) == "    class B:\n        x = 1\n"


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs the syntax for type parameters")
def test_type_parameters(live):
    lib = live.load("class A[T]:\n    x: T\n")
    instance = lib.A()
    live.edit("[T]:\n    x: T", "[T, U]:\n    x: T\n    y: U\n    def f(self) -> U: return U")
    assert lib.A[int, str].__args__ == (int, str) and type(instance) is lib.A
    assert lib.A.__annotations__["y"] is lib.A.__type_params__[1] is instance.f()
