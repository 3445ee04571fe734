"""Classes that a library builds, against the real libraries."""

import pytest
from class_cases import Case, cases, check, raising

DATA = """
import copy, inspect, itertools, pickle
from dataclasses import *
from typing import ClassVar
IDS = itertools.count()
@dataclass({})
class A:
    x: int
    serial: int = next(IDS)
    tags: list = field(default_factory=list)
    # more
@dataclass({})
class B(A):
    own: list = field(default_factory=lambda: [1])
class Plain(A): pass
"""
DATA_LINES = """
    a, b, plain, asdict(a), asdict(b), replace(a, x=2), a == A(x=1), b == B(x=1)
    A(x=1), B(x=1), inspect.signature(A), inspect.signature(B), A.__match_args__, A.__doc__
    pickle.loads(pickle.dumps(a)), copy.deepcopy(b), A(x=1).serial
"""
ASSIGNMENTS = 'setattr(n := A(x=1), "x", 2), n', 'setattr(n := B(x=1), "x", 2), n'
UNORDERED = raising("TypeError", "A(x=1) < A(x=2)")
MUTABLE = DATA_LINES + "\n".join(ASSIGNMENTS) + "\n"
POSITIONAL = MUTABLE + UNORDERED + "A(1), B(1)"
FROZEN = DATA_LINES + UNORDERED + raising("FrozenInstanceError", *ASSIGNMENTS) + "A(1), B(1)"
MORE = "y: int = 3\n    z: dict = field(default_factory=dict)"


def data(*edits, options="", same=POSITIONAL, **more):
    before = "a, b, plain = A(x=1), B(x=1), Plain(x=1)"
    return Case(DATA.format(options, options), edits, before, same, **more)


@cases(
    gains_fields=data("# more", MORE),
    slots_gains_fields=data("# more", MORE, options="slots=True"),
    frozen_gains_fields=data("# more", MORE, options="frozen=True", same=FROZEN),
    frozen_slots=data("# more", MORE, options="frozen=True, slots=True", same=FROZEN),
    keyword_only=data(
        "# more", MORE, options="kw_only=True", same=MUTABLE + raising("TypeError", "A(1)", "B(1)")
    ),
    stops_being_keyword_only=data("kw_only=True", "", options="kw_only=True"),
    loses_a_field=data("    tags: list = field(default_factory=list)\n", ""),
    slots_loses_a_field=data(
        "    tags: list = field(default_factory=list)\n", "", options="slots=True"
    ),
    gains_order=data(
        "dataclass()", "dataclass(order=True)", same=MUTABLE + "A(1) < A(2), A(2) < A(1)"
    ),
    thaws=data("frozen=True", "", "frozen=True", "", options="frozen=True"),
    freezes=data("ss()", "ss(frozen=True)", "ss()", "ss(frozen=True)", same=FROZEN),
    own_repr=data("# more", "def __repr__(self): return 'mine'"),
    class_variable=data("# more", "n: ClassVar[int] = 2", options="slots=True", same="a.n, a"),
    factory_is_edited=data("lambda: [1]", "lambda: [2]", same="B(1)"),
    default_is_edited=data("next(IDS)", "7", same="A(1), B(1), A.serial"),
    post_init=data(
        "# more",
        "y: int = field(init=False)\n    def __post_init__(self):\n"
        "        object.__setattr__(self, 'y', self.x + 1)",
    ),
    no_default=Case(
        "from dataclasses import *\n@dataclass\nclass A:\n    x: int",
        ("x: int", "x: int\n    y: int"),
        before="a = A(*range(len(fields(A))))",
        same="A(1, 2)",
        notes=("no default",),
    ),
    slot_becomes_a_property=Case(
        "import copy, dataclasses as d\n@d.dataclass(slots=True)\nclass A:\n"
        "    x: int\n    y: int = 1",
        ("y: int = 1", "@property\n    def y(self): return 9"),
        before="a = A(1)",
        same="a, a.y, copy.copy(a)",
    ),
    was_a_named_tuple=Case(
        "import dataclasses, typing\nclass A(typing.NamedTuple):\n    x: int = 1",
        ("class A(typing.NamedTuple)", "@dataclasses.dataclass\nclass A"),
        same="A(2), A.x, isinstance(A(), tuple)",
    ),
    becomes_one=Case(
        "from dataclasses import *\nclass A:\n    def __init__(self, x): self.x = x",
        ("class A", "@dataclass\nclass A", "def __init__(self, x): self.x = x", "x: int"),
        before="a = A(1)",
        same="a, a == A(1)",
    ),
    stops_being_one=Case(
        "from dataclasses import *\n@dataclass\nclass A:\n    x: int = 1",
        ("@dataclass\n", ""),
        same="is_dataclass(A), A() == A(), A.x, A.__hash__\nA(1)  # raises TypeError",
    ),
    loses_its_own_repr=Case(
        "from dataclasses import *\n@dataclass\nclass A:\n    def __repr__(self): return ''",
        ("def __repr__(self): return ''", "pass"),
        same="A()",
    ),
    gains_a_base=Case(
        "from dataclasses import *\n@dataclass\nclass B:\n    b: int = 1\n"
        "@dataclass\nclass A:\n    x: int = 2",
        ("class A:", "class A(B):"),
        before="a = A()",
        same="a, A(5, 6)",
    ),
    hook_hears_nothing=Case(
        "from dataclasses import *\nSEEN = []\nclass B:\n"
        "    def __init_subclass__(cls): SEEN.append(1)\n"
        "@dataclass\nclass A(B):\n    x: int = 2",
        ("x: int = 2", "x: int = 2\n    y: int = 3"),
        same="A(), SEEN",
    ),
)
def test_dataclass(live, case):
    check(live, case)


ATTRS = """
import attr, attrs, copy, inspect, pickle
@{0}
class A:
    x: int = attrs.field()
    tags: list = attrs.Factory(list)
    # more
    @x.validator
    def positive(self, attribute, value):
        if value < 0: raise ValueError
@{0}
class B(A):
    own: int = attrs.field(default="4", converter=int)
"""
ATTRS_LINES = """
    a, b, attrs.asdict(b), attrs.evolve(a, x=2), a == A(1), inspect.signature(B)
    pickle.loads(pickle.dumps(b)), copy.copy(a)
"""
SET_X, SET_Y = 'setattr(n := A(1), "x", -1), n', 'setattr(n := B(1), "y", "5"), n.y'
CHECKS_ARGUMENTS = ATTRS_LINES + raising("ValueError", "A(-1)", "B(-1)")
CHECKS_ALL = CHECKS_ARGUMENTS + raising("ValueError", SET_X)
TAKES_NEGATIVES = ATTRS_LINES + f"A(-1), B(-1)\n{SET_X}\n"
NEW_ATTRS = "y: int = attrs.field(default='3', converter=int)\n    z: dict = attrs.Factory(dict)"


def attrs_case(decorator, *edits, same=CHECKS_ALL, **more):
    return Case(ATTRS.format(decorator), edits, "a, b = A(1), B(1)", same, **more)


@cases(
    slots=attrs_case("attrs.define", "# more", NEW_ATTRS, same=CHECKS_ALL + SET_Y),
    no_slots=attrs_case("attrs.define(slots=False)", "# more", NEW_ATTRS, same=CHECKS_ALL + SET_Y),
    frozen=attrs_case(
        "attrs.frozen",
        "# more",
        NEW_ATTRS,
        same=CHECKS_ARGUMENTS + raising("FrozenInstanceError", SET_X, SET_Y),
    ),
    old_api=attrs_case(
        "attr.s(auto_attribs=True)", "# more", NEW_ATTRS, same=f"{CHECKS_ARGUMENTS}{SET_X}\n{SET_Y}"
    ),
    validator_goes=attrs_case("attrs.define", "    @x.validator\n", "", same=TAKES_NEGATIVES),
    validator_is_edited=attrs_case(
        "attrs.define", "< 0", "< -5", same=TAKES_NEGATIVES + raising("ValueError", "B(-6)")
    ),
    field_goes=attrs_case("attrs.define", "    tags: list = attrs.Factory(list)\n", ""),
    method_is_added=attrs_case(
        "attrs.define",
        "# more",
        "def f(self): return 1",
        same=CHECKS_ALL + raising("AttributeError", SET_Y) + "a.f(), b.f()",
    ),
    default_from_a_method=attrs_case(
        "attrs.define",
        "# more",
        "y: int = attrs.field()\n    @y.default\n    def _y(self): return self.x + 1",
    ),
    cached_property=attrs_case(
        "attrs.define",
        "import attr,",
        "import functools, attr,",
        "# more",
        "@functools.cached_property\n    def f(self): return [self.x]",
        same="a.f, a.f is a.f",
    ),
)
def test_attrs(live, case):
    check(live, case)


MODELS = """
import enum, dataclasses, pydantic
from typing import *
from pydantic import *
T = TypeVar("T")
class Size(enum.Enum):
    S = 1
@pydantic.dataclasses.dataclass
class Point:
    p: int = 0
class A(BaseModel):
    x: Annotated[int, AfterValidator(lambda v: v + 1)] = Field(1, gt=0)
    name: str = "a"
    # more
    @field_validator("name")
    @classmethod
    def shout(cls, value): return cls.__name__ + value.upper()
class B(A):
    own: int = 2
    @field_validator("own")
    @classmethod
    def double(cls, value): return value * 2
class Box(BaseModel, Generic[T]):
    item: T
class Outer(BaseModel):
    items: list[A] = []
    size: Size = Size.S
    point: Optional[Point] = None
    box: Optional[Box[A]] = None
MANY = TypeAdapter(list[A])
"""
MODEL_LINES = """
    a, b, outer, a.model_dump(), outer.model_dump_json(), a == A(), a.model_copy()
    A(x=2, name="n"), B(name="n", own=2), MANY.validate_python([{"x": "5"}])
    Outer(items=[{"name": "n"}], point={"p": "1", "q": "2"}, box={"item": {}})
    Outer.model_json_schema(), B.model_json_schema(), list(B.model_fields)
    type(Outer(items=[{}]).items[0]) is A
    Outer(size=3)  # raises ValidationError
"""
GIVEN_Y = 'A(y="5")', 'B(y="5")', 'MANY.validate_python([{"y": "5"}])', 'Outer(items=[{"y": "5"}])'
SET_NAME = 'setattr(n := B(), "name", "z"), n'
TAKES_Y = MODEL_LINES + "\n".join([*GIVEN_Y, SET_NAME]) + "\n"
FORBIDS_Y = MODEL_LINES + raising("ValidationError", *GIVEN_Y)


def model(*edits, same=TAKES_Y, **more):
    return Case(MODELS, edits, "a, b, outer = A(), B(), Outer(items=[A()])", same, **more)


@cases(
    gains_fields=model(
        "# more", "y: int = Field(3, gt=0)\n    z: Any = Field(default_factory=list)",
        same=TAKES_Y + "A(y=-1)  # raises ValidationError"),
    loses_a_field=model(
        "    x: Annotated[int, AfterValidator(lambda v: v + 1)] = Field(1, gt=0)\n", ""),
    validator_is_edited=model(
        "upper", "title", "v + 1", "v + 2", same=TAKES_Y + "A(name='two words')"),
    validator_goes=model('    @field_validator("name")\n', ""),
    validator_is_added=model(
        "# more", "@field_validator('x')\n    def more(cls, v, info): return v if v < 2 else 9"
    ),
    computed_field=model(
        "# more", "@computed_field\n    @property\n    def c(self) -> int: return 1"),
    config=model(
        "# more", "model_config = ConfigDict(extra='forbid', frozen=True)",
        same=FORBIDS_Y + raising("ValidationError", SET_NAME)),
    keyword=model("A(BaseModel)", "A(BaseModel, extra='forbid')", same=FORBIDS_Y + SET_NAME),
    private_attribute=model(
        "# more", "_cache: dict = PrivateAttr(default_factory=dict)",
        same=TAKES_Y + "a._cache, B()._cache"),
    contained_enum=model("S = 1", "S = 1\n    M = 2", same=TAKES_Y + "Outer(size=2)"),
    contained_dataclass=model("p: int = 0", "p: int = 0\n    q: int = 1"),
    generic_model=model("item: T", "item: T\n    spare: Optional[T] = None"),
    subclass=model("own: int = 2", "own: int = 2\n    y: int = 1"),
    config_class=model("# more", "class Config: extra = 'forbid'", same=FORBIDS_Y + SET_NAME),
    alias_generator=model(
        "# more", "model_config = ConfigDict(alias_generator=str.upper)",
        same=TAKES_Y + "A(X=2, NAME='n'), B(OWN=3)"),
    validator_gains_a_parameter=model(
        "value): return cls.__name__", "value, info): return info.field_name"),
    refers_to_itself=Case(
        "from pydantic import *\nclass A(BaseModel):\n    x: int\nA_ = A(x=1)",
        ("x: int", "x: int\n    y: int = 0\n    me: 'A | None' = None"),
        same="A_, A(x=1, me={'x': 2})",
    ),
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:Support for class-based")  # `config_class` uses it on purpose
def test_pydantic(live, case):
    check(live, case)


ENUM = """
import copy, pickle
from enum import *
class A({}):
    X = auto()
    Y = auto()
    # more
    def show(self): return self.name
NAMES = [member.name for member in A]
"""
ENUM_LINES = """
    list(A), dict(A.__members__), NAMES, len(A), x, x.show(), x is A.X is A["X"] is A(x.value)
    pickle.loads(pickle.dumps(x)) is x is copy.deepcopy(x), [type(m) is A for m in A], {x: 1}[A.X]
"""
HAS_Z = "A.Y, A.Z, A.Z.show(), isinstance(A.Z, A)\n"
FLAG_LINES = HAS_Z + "~x, both, both is A.X | A.Y, list(both), ~both, A(0), A(2), A(3)\n"


def enum(base, *edits, same, **more):
    before = "x = A.X" + ("; both = A.X | A.Y; ~x" if "Flag" in base else "")
    return Case(ENUM.format(base), edits, before, ENUM_LINES + same, **more)


@cases(
    added=enum("Enum", "# more", "Z = auto()", same=HAS_Z + "A(2), A(3)"),
    inserted=enum("Enum", "X = auto()", "Z = auto()\n    X = auto()", same=HAS_Z + "A(2), A(3)"),
    removed=enum(
        "Enum",
        "    Y = auto()\n",
        "",
        same="A(2)  # raises ValueError\nA.Y  # raises AttributeError",
    ),
    reordered=enum(
        "Enum", "X = auto()\n    Y = auto()", "Y = auto()\n    X = auto()", same="A(1), A(2), A.Y"
    ),
    alias=enum("Enum", "# more", "Z = X", same=HAS_Z + "A(2)\nA(3)  # raises ValueError"),
    changed_value=enum(
        "Enum",
        "X = auto()",
        "X = 2",
        "Y = auto()",
        "Y = [3]",
        same="A(2), A([3]), A.Y\nA(1)  # raises ValueError",
    ),
    named_like_a_property=enum("Enum", "# more", "name = 3", same="A.name, x.name, A(3), A.Y"),
    method=enum("Enum", "# more", "def __str__(self): return 'mine'", same="str(x), A(1) is x"),
    integers=enum("IntEnum", "# more", "Z = 3", same=HAS_Z + "A(2), A(3)"),
    strings=enum("StrEnum", "# more", "Z = auto()", same=HAS_Z + "A('y'), A('z')"),
    becomes_a_str_enum=Case(
        "from enum import *\nclass A(str, Enum):\n    X = 'x'",
        ("str, Enum", "StrEnum"),
        before="x = A.X",
        same="str(x), f'{x}', x is A('x')",
    ),
    mixed_in=enum("str, Enum", "# more", "Z = 'z'", same=HAS_Z + "A('2'), A('z')"),
    integer_changes=enum(
        "IntEnum",
        "Y = auto()",
        "Y = 3",
        same="A(3), A.Y\nA(2)  # raises ValueError",
        notes=("A.Y: each member",),
    ),
    flag=enum("Flag", "# more", "Z = auto()", same=FLAG_LINES + "A(7)"),
    flag_inserted=enum(
        "Flag", "Y = auto()", "Z = auto()\n    Y = auto()", same=FLAG_LINES + "A(7)"
    ),
    flag_names_a_combination=enum(
        "Flag", "# more", "Z = X | Y", same=FLAG_LINES + "A(7)  # raises ValueError"
    ),
    integer_flag=enum("IntFlag", "# more", "Z = auto()", same=FLAG_LINES + "A(7)"),
    constructor=Case(
        "from enum import *\nclass A(Enum):\n    X = 1, 2\n    def __init__(self, a, b):\n"
        "        super().__init__()\n        self.a = a",
        ("self.a = a", "self.a, self.b = a, b"),
        before="x = A.X",
        same="x.b, x is A.X",
    ),
    custom_new=Case(
        "from enum import *\nclass A(int, Enum):\n    def __new__(cls, v, label):\n"
        "        m = int.__new__(cls, v)\n        m._value_, m.label = v, label\n        return m\n"
        "    X = 1, 'x'",
        ("1, 'x'", "1, 'ex'\n    Y = 2, 'y'"),
        before="x = A.X",
        same="x.label, A(2).label, x is A(1)",
    ),
    nonmember=Case(
        "from enum import *\nclass A(Enum):\n    X = 1\n    n = nonmember(5)",
        ("X = 1", "X = 1\n    Y = 2\n    m = nonmember(6)"),
        same="list(A), A.n, A.m",
    ),
)
def test_enum(live, case):
    check(live, case)


TUPLE = "from typing import *\nclass A(NamedTuple):\n    x: int\n    y: int = 1\n"
DICT = "from typing import *\nclass A(TypedDict):\n    x: int\nclass B(A, total=False):\n    y: int"
KEYS = "[(c.__annotations__, sorted(c.__required_keys__), c.__total__) for c in (A, B)]"


@cases(
    tuple_grows=Case(
        TUPLE,
        ("= 1", "= 1\n    z: int = 2"),
        before="a = A(0)",
        same="a, a.z, a._asdict(), a._replace(x=3), A(1, 2, 3).z, type(a) is A",
        notes=("shorter tuples",),
    ),
    tuple_default_and_method=Case(
        TUPLE, ("= 1", "= 2\n    def f(self): return self.x"), "a = A(0, 0)", "a.f(), a.y, A(1)"
    ),
    tuple_field_is_renamed=Case(
        TUPLE, ("x:", "w:"), "a = A(0)", "a, a.w\na.x  # raises AttributeError"
    ),
    unused_tuple_is_rearranged=Case(TUPLE, ("x: int", "w: int\n    x: int"), same="A._fields"),
    dict_gains_a_key=Case(DICT, ("x: int", "x: int\n    z: NotRequired[str]"), same=KEYS),
    dict_loses_a_key=Case(DICT, ("x: int", "pass"), same=KEYS),
    dict_becomes_total=Case(DICT, (", total=False", ""), same=KEYS),
)
def test_typed(live, case):
    check(live, case)


@pytest.mark.parametrize(
    ("source", "old", "new", "kind"),
    [
        (TUPLE + "a = A(0)", "x: int", "w: int\n    x: int", "impossible"),
        (TUPLE + "a = A(0)", "    y: int = 1\n", "", "impossible"),
        (DATA.format("", ""), "# more", "y: int", "raised"),
        (DATA.format("", ""), "# more", "y: list = []", "raised"),
        (ENUM.format("Enum").replace("class A", "@unique\nclass A"), "# more", "Z = 1", "raised"),
        (ENUM.format("Enum"), "A(Enum)", "A(IntEnum)", "impossible"),
        (MODELS, '"name")', '"nothing")', "raised"),
    ],
    ids=["moved item", "lost item", "order", "mutable", "unique", "data type", "validator"],
)
def test_a_bad_edit_does_not_land(live, source, old, new, kind):
    lib = live.load(source)
    attributes = dict(vars(lib.A))
    assert live.edit(old, new, lands=False).failure.kind == kind
    assert {name: id(v) for name, v in vars(lib.A).items()} == {
        name: id(v) for name, v in attributes.items()
    }


def test_subclass_in_another_module_and_what_the_log_lists(live):
    live.load(ATTRS.format("attrs.define"))
    user = live.load("import attrs, lib\n@attrs.define\nclass C(lib.B):\n    c: int = 0", "user")
    old = user.C(1)
    outcome = live.edit("# more", "y: int = 5")
    assert repr(old) == repr(user.C(1)) == "C(x=1, tags=[], y=5, own=4, c=0)"
    assert [(change.kind, change.name) for change in outcome.changes] == [("added", "A.y")]
