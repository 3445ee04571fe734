"""What the upgrades of real libraries ask of classes."""

import copy
import gc
import weakref

import pytest
from test_upgrades import reasons, upgrade


@pytest.mark.parametrize("held", ["", "held = A()"])
def test_a_base_and_then_its_subclasses_metaclass_become_abstract(live, held):
    lib = live.load(f"""
        import abc
        class Base: pass
        class Meta(type): pass
        class A(Base, metaclass=Meta): pass
        class B(Base, metaclass=Meta): pass
        {held}
    """)
    live.replace("Base:", "Base(abc.ABC):")
    live.edit("Meta(type)", "Meta(abc.ABCMeta)")
    assert type(lib.A) is lib.Meta and isinstance(lib.A(), lib.A) and not isinstance(lib.A(), lib.B)


def test_a_subclass_of_namedtuple_becomes_a_typed_one(live):
    lib = live.load("""
        from collections import namedtuple
        class Item(namedtuple("Item", "a b")): pass
    """)
    item = lib.Item(1, 2)
    live.save("from typing import NamedTuple\nclass Item(NamedTuple):\n    a: int\n    b: int = 5")
    assert type(item) is lib.Item and item.b == 2 and lib.Item(0) == (0, 5)


def test_a_class_that_names_its_public_module_is_still_edited_in_place(live):
    pkg, save = upgrade(
        live,
        {
            "pkg/__init__.py": (public := "from ._a import Error\nError.__module__ = __name__"),
            "pkg/_a.py": "class Error(Exception): code = 1",
        },
        {"pkg/__init__.py": public, "pkg/_a.py": "class Error(Exception): code = 2"},
    )
    error = pkg.Error
    save()
    assert pkg.Error is error and error.code == 2


@pytest.mark.parametrize("slots", ["", "__slots__ = {}"])
def test_instances_of_a_class_that_moves_get_its_new_attributes(live, slots):
    source = "class A:\n    {}\n    def __init__(self):\n        self.x = 1\n        {}"
    old = source.format(slots.format("'x',"), "")
    new = source.format(slots.format("'x', 'y'"), "self.y = self.x + 1")
    lib, save = upgrade(live, {"lib.py": old}, {"lib.py": "from b import A", "b.py": new}, "lib")
    held = lib.A()
    save()
    assert type(held) is lib.A and held.y == lib.A().y == 2


@pytest.mark.parametrize(
    ("old", "moved"),
    [
        ("class A: pass", "class A(dict): pass"),
        ("class A: __slots__ = ('x',)", "class A: __slots__ = ('x', 'y')\nDEFAULT = A()"),
    ],
)
def test_a_moved_class_that_its_instances_do_not_fit_leaves_them_behind(live, old, moved):
    new = {"lib.py": "from b import A", "b.py": moved}
    lib, save = upgrade(live, {"lib.py": old}, new, "lib")
    held = lib.A()
    assert "A: it is deleted" in reasons(save())
    assert lib.A.__module__ == "b" and not isinstance(held, lib.A)


def test_a_hook_that_comes_with_a_metaclass_hears_of_the_subclasses(live):
    lib = live.load("class Meta(type): pass\nclass Base: pass\nclass Sub(Base): pass")
    live.edit("Base: pass", "Base(metaclass=Meta):\n    def __init_subclass__(cls): cls.seen = 1")
    assert lib.Sub.seen == 1


def test_instances_that_cannot_get_a_new_attribute_are_kept_and_named(live):
    lib = live.load("""
        import functools
        class Lexer:
            def __init__(self, options): self.a = options[0]
        _cache, sessions = {}, {}
        def by_hand(options):
            sessions[options] = _cache[options] = _cache.get(options) or Lexer(options)
            return _cache[options]
        @functools.cache
        def memoised(options): return Lexer(options)
    """)
    held, memoised = lib.by_hand("xy"), lib.memoised("xy")
    notes = live.edit("self.a = options[0]", "self.b = options[1]").notes
    assert {note.name: note.code for note in notes} == {
        "Lexer.b": "missing-attribute",
        "memoised": "stale-cache",
    }
    assert lib.sessions == lib._cache == {"xy": held} and lib.memoised("xy") is memoised


def test_a_new_hook_sees_the_new_body_of_a_subclass(live):
    lib = live.load("class Base:\n    pass\nclass Sub(Base):\n    x = 1")
    live.replace("x = 1", "x = 2")
    live.edit("pass", "def __init_subclass__(cls): cls.seen = [*getattr(cls, 'seen', ()), cls.x]")
    assert lib.Sub.seen == [2]


def test_a_class_is_as_its_body_says_once_nothing_patches_it(live):
    body = "class A:\n    kept = 1\n    size = 2\n"
    lib = live.load(body + "del A.kept\nA.size = 3\nA.extra = 4")
    assert not live.save(body).notes
    assert (lib.A.kept, lib.A.size) == (1, 2) and not hasattr(lib.A, "extra")


def test_an_option_that_is_read_with_a_fallback_gets_that_on_old_instances(live):
    lib = live.load("class Options:\n    def __init__(self, meta):\n        pass")
    held = lib.Options(None)
    outcome = live.edit("pass", "self.many = getattr(meta, 'many', False)")
    assert held.many is False and "Options.many: old instances get the default" in reasons(outcome)


def test_a_collection_frees_an_instance_whose_new_slot_is_kept_beside_it(live):
    lib = live.load("class A:\n    __slots__ = ('x',)")
    live.edit("'x',", "'x', 'y'")
    instance = lib.A()
    instance.x, instance.y = set(), 1
    content = weakref.ref(instance.x)
    del instance
    gc.collect()
    assert content() is None


def test_instances_can_be_copied_once_their_slots_are_no_longer_deleted(live):
    lib = live.load("class A:\n    __slots__ = ('x',)\ndel A.__slots__")
    live.edit("del A.__slots__", "")
    held = lib.A()
    held.x = 1
    assert copy.copy(held).x == 1


@pytest.mark.parametrize("slot", ["__weakref__", "__dict__"])
def test_a_class_without_instances_gains_a_special_slot(live, slot):
    lib = live.load("class A:\n    __slots__ = ('x',)\nKINDS = [A]")
    live.edit("'x',", f"'x', {slot!r}")
    assert hasattr(lib.KINDS[0](), slot) and lib.KINDS == [lib.A]


def test_annotations_follow_a_class_that_is_replaced(live):
    lib = live.load("class B: pass\nclass A: pass\ndef f() -> list[A]: pass")
    live.edit("A:", "A(B):")
    assert lib.f.__annotations__ == {"return": list[lib.A]}


def test_instances_of_a_deleted_subclass_do_not_hold_back_a_new_layout(live):
    lib = live.load("class A: pass\nclass Sub(A): pass")
    held = lib.Sub()
    assert "Sub: it is deleted" in reasons(live.save("class A(dict): pass"))
    assert lib.A() == {} and not isinstance(held, dict)


@pytest.mark.parametrize(
    "base",
    [
        "class Base:\n    def __init_subclass__(cls): cls.tag = 1",
        "class M(type):\n    def __init__(cls, *_): cls.tag = 1\nclass Base(metaclass=M): pass",
    ],
)
def test_classes_that_an_edited_hook_set_up_follow_or_are_named(live, base):
    lib = live.load(base + "\nclass Sub(Base): pass\nclass Loud(Base): print()")
    assert "Loud: stale" in reasons(live.edit("tag = 1", "tag = 2"))
    assert (lib.Sub.tag, lib.Loud.tag) == (2, 1)


def test_the_class_under_a_decorators_subclass_gets_the_edit(live):
    lib = live.load("""
        def sealed(cls): return type(cls.__name__, (cls,), {"__module__": cls.__module__})
        @sealed
        class A:
            old = 1
    """)
    held = lib.A
    live.edit("old = 1", "new = 1")
    assert lib.A is held and held.new == 1 and not hasattr(held, "old")
