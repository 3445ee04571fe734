"""Generated classes and series of edits, with live instances. A fresh start is the oracle."""

from collections import namedtuple
from itertools import pairwise

from class_cases import assert_same, fresh_start, outcomes, raising, run
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from live import watched_folder

PRELUDE = """
import abc, copy, dataclasses, enum, pickle
class Left:
    def who(self): return "left"
class Right:
    def who(self): return "right"
"""
MEMBERS = [
    "{name} = {n}",
    "{name}: int = {n}",
    "def {name}(self): return {n}",
    "def {name}(self): return getattr(super(), 'who', str)(), {n}",
    "@property\n    def {name}(self): return {n}",
    "@classmethod\n    def {name}(cls): return cls.__name__, {n}",
    "@staticmethod\n    def {name}(): return {n}",
]
# An instance keeps the value that it has, so each field has the same one in every version.
FIELDS = {"p": "[1]", "q": "seed * 2", "r": "{'k': self.seed}", "s": "size"}
DATA_FIELDS = {"p": "1", "q": "dataclasses.field(default_factory=list)", "r": "'r'"}
MEMBER_NAMES = "a", "b", "c", "who"

Program = namedtuple("Program", "source probes fields")

numbers = st.integers(0, 2)
bodies = st.dictionaries(st.sampled_from("abc"), st.tuples(st.sampled_from(MEMBERS), numbers))


def members(body):
    return "".join(f"    {form.format(name=name, n=n)}\n" for name, (form, n) in body.items())


def some_of(names):
    return st.lists(st.sampled_from(sorted(names)), unique=True)


def probe(expression, works, error="AttributeError"):
    return expression if works else raising(error, expression)


@st.composite
def programs(draw, slots):
    """Draw a module's source, and the lines that probe it, each with the error that it expects."""
    bases = draw(st.sampled_from(["", "Left", "Right", "Left, Right", "abc.ABC", "Left, abc.ABC"]))
    assigned = draw(some_of(FIELDS))
    fields = "".join(f"        self.{name} = {FIELDS[name]}\n" for name in assigned)
    data = "".join(f"    {n}: object = {DATA_FIELDS[n]}\n" for n in draw(some_of(DATA_FIELDS)))
    colours = "".join(f"    {name} = enum.auto()\n" for name in draw(st.permutations("KXY"))[:2])
    colours += "" if "K" in colours else "    K = enum.auto()\n"
    body, sub_body, order = draw(bodies), draw(bodies), draw(st.booleans())
    source = (
        f"{PRELUDE}class A({bases}):\n{members(body)}"
        f"    def __init__(self, seed, size=3):\n        self.seed = seed\n{fields}"
        f"class Sub(A):\n{members(sub_body)}    pass\n"
        f"@dataclasses.dataclass(slots={slots}, order={order})\n"
        f"class Data:\n    x: int\n{data}"
        f"@dataclasses.dataclass(slots={slots})\nclass More(Data):\n    y: int = 0\n"
        f"class Colour(enum.Enum):\n{colours}"
    )
    inherited = {*body, "who"} if "Left" in bases or "Right" in bases else set(body)
    lines = [
        *(probe(f"show(a.{name})", name in inherited) for name in MEMBER_NAMES),
        *(probe(f"show(sub.{name})", name in {*inherited, *sub_body}) for name in MEMBER_NAMES),
        *(probe(f"A(5).{name}", name in assigned) for name in FIELDS),
        probe("data < Data(2)", order, "TypeError"),
    ]
    return Program(source, PROBES + "\n".join(lines), assigned)


INSTANCES = """
    a, sub, data, more, held = A(1), Sub(2), Data(1), More(2), Colour.K
    def show(value): return value() if callable(value) else value
"""
PROBES = """
    [isinstance(sub, each) for each in (A, Sub, Left, Right, abc.ABC)], type(a) is A
    A.__subclasses__(), Left.__subclasses__(), A.__dict__.get('__annotations__') or {}
    data, more, Data(3), More(3), pickle.loads(pickle.dumps(more)), copy.copy(data) == data
    list(Colour), held, Colour(held.value) is held is Colour['K']
"""


@settings(
    max_examples=8,
    derandomize=True,
    phases=[Phase.generate],  # shrinking takes minutes
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.booleans().flatmap(lambda slots: st.lists(programs(slots), min_size=3, max_size=4)),
    st.booleans(),
)
def test_edited_classes_behave_as_after_a_fresh_start(versions, relink):
    with watched_folder(relink=relink) as live:
        lib = live.load(versions[0].source)
        variables = run(INSTANCES, lib, {})
        for running, (text, probes, fields) in pairwise(versions):
            before = outcomes(running.probes, lib, variables)
            live.save(text + "raise KeyError\n", lands=False)
            assert_same(outcomes(running.probes, lib, variables), before)
            live.save(text)
            probes += "".join(f"\nsub.{name}" for name in fields)
            expected = fresh_start(text, INSTANCES, probes)
            assert_same(outcomes(probes, lib, variables), expected)
