"""Classes that move to another file, or are deleted and come back."""

import sys

import pytest

CART = """
class Cart:
    made = []
    def __init__(self):
        super().__init__()
        self.made.append(self)
    def show(self): return 1
"""
USES = "ONE = Cart()\nclass Sub(Cart): pass\n"


@pytest.mark.parametrize("loaded", [False, True], ids=["new file", "watched file"])
def test_a_class_moves_to_another_file(live, loaded):
    if loaded:
        live.load("", "other")
    lib = live.load(CART + USES)
    cart, sub = lib.Cart, lib.Sub()
    live.write({"other.py": CART.replace("return 1", "return 2")})
    assert not live.save("from other import Cart\n" + USES).notes
    assert sys.modules["other"].Cart is lib.Cart is cart and cart.__module__ == "other"
    assert cart.made == [lib.ONE, sub] and sub.show() == cart().show() == 2
    live.edit("return 2", "return 3", "other.py")
    assert sub.show() == 3


def test_a_class_is_pasted_before_it_is_cut(live):
    lib, other = live.load(CART + USES), live.load(CART, "other")
    live.save("from other import Cart\n" + USES)
    assert type(lib.ONE) is other.Cart and isinstance(lib.Sub(), other.Cart)


def test_a_class_is_cut_and_pasted_back(live):
    lib = live.load(CART)
    cart = lib.Cart()
    (note,) = live.save("").notes
    assert "still held" in note.reason and cart.show() == 1
    live.save(CART.replace("return 1", "return 2"))
    assert type(cart) is lib.Cart and lib.Cart.made == [cart]
    assert cart.show() == lib.Cart().show() == 2
    live.edit("return 2", "return 3")
    assert cart.show() == 3


def test_a_deleted_class_that_nothing_holds_leaves_no_ghost(live):
    source = "class Base: pass\nclass A(Base):\n    n = 0\n    def f(self): return super()\n"
    lib = live.load(source)
    lib.A.n = 5
    assert not live.save("class Base: pass\n").notes
    assert lib.Base.__subclasses__() == []
    live.save(source)
    assert lib.Base.__subclasses__() == [lib.A] and lib.A.n == 5


@pytest.mark.parametrize(
    ("source", "held", "check"),
    [
        ("import enum\nclass A(enum.Enum):\n    X = 1\n", "A.X", "A(1) is A['X'] is A.X is held"),
        ("import dataclasses as d\n@d.dataclass(frozen=True, slots=True)\nclass A:\n    x: int\n",
         "A(1)", "held == A(1)"),
        ("import pydantic\nclass A(pydantic.BaseModel):\n    x: int\n",
         "A(x=1)", "held == A.model_validate({'x': 1})"),
        ("import typing\nclass A(typing.NamedTuple):\n    x: int\n", "A(1)", "type(held) is A"),
    ],
    ids=["enum", "dataclass", "pydantic", "tuple"],
)  # fmt: skip
def test_other_kinds_come_back_too(live, source, held, check):
    lib = live.load(source)
    value = eval(held, vars(lib))
    live.save("")
    live.save(source + "raise KeyError", lands=False)
    live.save(source)
    assert eval(check, {**vars(lib), "held": value})


def test_a_class_moves_to_a_new_file_in_a_save_that_is_first_rejected(live):
    source = "class Rows(list):\n    def first(self): return self[0]\n"
    lib = live.load(source)
    rows = lib.Rows([1])
    live.write({"tables.py": source})
    live.save("from tables import Rows\nmisspelt", lands=False)
    assert type(rows) is lib.Rows
    live.save("from tables import Rows")
    assert (lib.Rows.__module__, lib.Rows.__bases__) == ("tables", (list,))
    assert type(rows) is lib.Rows and rows.first() == 1
