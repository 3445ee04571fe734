"""Generated classes and series of edits, with live instances. A fresh start is the oracle."""

from class_cases import assert_same, fresh_start, outcomes, run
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

numbers = st.integers(0, 2)
bodies = st.dictionaries(st.sampled_from("abc"), st.tuples(st.sampled_from(MEMBERS), numbers))


def members(body):
    return "".join(f"    {form.format(name=name, n=n)}\n" for name, (form, n) in body.items())


def some_of(names):
    return st.lists(st.sampled_from(sorted(names)), unique=True)


@st.composite
def programs(draw, slots):
    bases = draw(st.sampled_from(["", "Left", "Right", "Left, Right", "abc.ABC", "Left, abc.ABC"]))
    fields = "".join(f"        self.{name} = {FIELDS[name]}\n" for name in draw(some_of(FIELDS)))
    data = "".join(f"    {n}: object = {DATA_FIELDS[n]}\n" for n in draw(some_of(DATA_FIELDS)))
    colours = "".join(f"    {name} = enum.auto()\n" for name in draw(st.permutations("KXY"))[:2])
    colours += "" if "K" in colours else "    K = enum.auto()\n"
    return (
        f"{PRELUDE}class A({bases}):\n{members(draw(bodies))}"
        f"    def __init__(self, seed, size=3):\n        self.seed = seed\n{fields}"
        f"class Sub(A):\n{members(draw(bodies))}    pass\n"
        f"@dataclasses.dataclass(slots={slots}, order={draw(st.booleans())})\n"
        f"class Data:\n    x: int\n{data}"
        f"@dataclasses.dataclass(slots={slots})\nclass More(Data):\n    y: int = 0\n"
        f"class Colour(enum.Enum):\n{colours}"
    )


INSTANCES = """
    a, sub, data, more, held = A(1), Sub(2), Data(1), More(2), Colour.K
    def show(value): return value() if callable(value) else value
"""
PROBES = "\n".join(
    [
        *(f"show({each}.{name})" for each in ("a", "sub") for name in ("a", "b", "c", "who")),
        *(f"A(5).{name}" for name in FIELDS),
        "[isinstance(sub, each) for each in (A, Sub, Left, Right, abc.ABC)], type(a) is A",
        "A.__subclasses__(), Left.__subclasses__(), A.__dict__.get('__annotations__') or {}",
        "data, more, Data(3), More(3), pickle.loads(pickle.dumps(more)), copy.copy(data) == data",
        "data < Data(2)",
        "list(Colour), held, Colour(held.value) is held is Colour['K']",
    ]
)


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
        lib = live.load(versions[0])
        variables = run(INSTANCES, lib, {})
        for text in versions[1:]:
            before = outcomes(PROBES, lib, variables)
            live.save(text + "raise KeyError\n", lands=False)
            assert_same(outcomes(PROBES, lib, variables), before)
            live.save(text)
            probes = PROBES + "".join(f"\nsub.{n}" for n in FIELDS if f"self.{n} =" in text)
            assert_same(outcomes(probes, lib, variables), fresh_start(text, INSTANCES, probes))
