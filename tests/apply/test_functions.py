"""Edits of functions, methods and closures, with and without relink."""

import asyncio
import functools
import gc
import inspect
import sys
import traceback
import warnings
import weakref

import pytest

import rewire
from rewire._runtime.members import is_made_for_one_call


@pytest.fixture
def live(live_either_way):
    return live_either_way


def said(outcome):
    return [(change.kind, change.name) for change in outcome.changes]


def test_log_names_each_member_once_and_not_those_that_only_moved(live):
    live.load("""
        def moved(): return 0
        def outer():
            def inner(): return 1
            return inner
        def gone(): pass
        class Box:
            def size(self): return 1
    """)
    outcome = live.save("""
        # a comment
        def moved():
            return 0
        def outer():
            def inner(): return 2
            return inner
        class Box:
            def size(self): return True
            def grow(self): pass
    """)
    assert sorted(said(outcome)) == [
        ("added", "Box.grow"),
        ("changed", "Box.size"),
        ("changed", "outer.<locals>.inner"),
        ("removed", "gone"),
    ]
    assert outcome.notes == ()


def test_every_kind_of_parameter_is_forwarded_by_a_closure_out_of_sight(live):
    lib = live.load("""
        def make(tag):
            def call(a, /, b, c=3, *rest, d, e=5, **more):
                keep = lambda: (a, d)
                return "old", tag, a, b, c, rest, d, e, more
            return call
    """)
    call = lib.make("t")
    live.edit('"old"', '"new"')
    assert call(1, 2, d=4) == ("new", "t", 1, 2, 3, (), 4, 5, {})
    assert call(1, 2, 0, 9, d=4, a=7) == ("new", "t", 1, 2, 0, (9,), 4, 5, {"a": 7})


def test_forwarding_is_one_hop_after_many_edits(live):
    lib = live.load("""
        import traceback
        def make():
            return lambda: (0, [frame.name for frame in traceback.extract_stack()[-4:]])
    """)
    closure = lib.make()
    for n in range(5):
        live.edit(f"({n},", f"({n + 1},")
    number, frames = closure()
    assert (number, frames[1:]) == (5, ["<lambda>", "__execute__", "<lambda>"])


def test_only_the_edited_type_is_flagged(live):
    lib = live.load("""
        import sys
        class Quiet:
            def make(self): return lambda: sys._getframe(1).f_code.co_name
        class Edited:
            def value(self): return 1
    """)
    closure = lib.Quiet().make()
    live.edit("return 1", "return 2")
    assert closure() == "test_only_the_edited_type_is_flagged"


def test_live_closure_gets_a_new_signature_and_keeps_its_own_defaults(live):
    lib = live.load("""
        STEP = 100
        def make(n):
            def add(x, n=n): return x + n
            return add
    """)
    one, two = lib.make(1), lib.make(2)
    live.edit("n=n): return x + n", "n=n, *, step: int = STEP): return x + n + step")
    assert (one(10), two(10), two(10, step=0)) == (111, 112, 12)
    assert str(inspect.signature(one)) == "(x, n=1, *, step: int = 100)"


def test_closure_whose_new_default_needs_a_lost_variable_is_named(live):
    lib = live.load("""
        def make(n):
            def get(): return "old"
            return get
    """)
    get = lib.make(1)
    (note,) = live.edit('get(): return "old"', "get(m=n): return m").notes
    assert (get(), lib.make(2)()) == ("old", 2)
    assert "never captured" in note.reason and "`n`" in note.reason


def test_closure_that_cannot_follow_keeps_the_last_code_that_it_could(live):
    lib = live.load("""
        def make(a, b):
            def get(): return a + "1"
            return get
    """)
    get = lib.make("a", "b")
    live.edit('"1"', '"2"')
    (note,) = live.edit('a + "2"', 'a + b + "3"').notes
    assert get() == "a2" and "`b`" in note.reason
    live.edit('a + b + "3"', 'a + "4"')
    assert get() == "a4"


def test_closure_whose_definition_is_gone_is_named_only_while_one_lives(live):
    source = "def make():\n    def inner(): return 1\n    return inner\n"
    lib = live.load(source)
    lib.make()
    assert live.save("def make(): pass").notes == ()
    live.save(source)
    held = lib.make()
    (note,) = live.save("def make(): pass").notes
    assert held() == 1 and note.name == "make.<locals>.inner"


def test_replaced_lambda_is_not_taken_for_its_neighbour(live):
    lib = live.load("""
        def table():
            t = {}
            t["double"] = lambda x: x * 2
            return t
    """)
    old = lib.table()
    live.edit('t["double"] = lambda x: x * 2', 't["negate"] = lambda x: -x')
    assert old["double"](4) == 8


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("[lambda: 1, lambda: 2]", "[lambda: 1, lambda: 3]", [1, 3]),
        ("[lambda: 1, lambda: 2]", "[lambda: 0, lambda: 1, lambda: 2]", [1, 2]),
        ("[lambda: 1, lambda: 2]", "[lambda: 2, lambda: 1]", [1, 2]),
        ("[lambda: 1, lambda: 2]", "[lambda: 5, lambda: 6]", [5, 6]),
        ("[\nlambda: 1,\nlambda: 2,\n]", "[\nlambda: 2,\nlambda: 1,\n]", [1, 2]),
        ("[\nlambda: 1,\nlambda: 2,\n]", "[\nlambda: 1,\nlambda: 7,\n]", [1, 7]),
        ("[(lambda: lambda: 1)()]", "[(lambda: lambda: 2)()]", [2]),
        ("[lambda n=n: n + 1 for n in (1, 2)]", "[lambda n=n: n + 5 for n in (1, 2)]", [6, 7]),
    ],
)
def test_lambdas_are_matched_by_content_and_context(live, before, after, expected):
    held = live.load(f"def make(): return {before}").make()
    live.save(f"def make(): return {after}")
    assert [each() for each in held] == expected


def test_top_level_lambda_keeps_its_identity_and_its_table(live):
    lib = live.load("""
        import collections
        counts = collections.defaultdict(lambda: 0)
        ORDER = sorted([1, 2, 3], key=lambda n: n)
    """)
    counts = lib.counts
    counts["a"] += 1
    live.replace("lambda: 0", "lambda: 10")
    live.edit("n: n)", "n: -n)")
    assert lib.counts is counts and (counts["a"], counts["b"]) == (1, 10)
    assert lib.ORDER == [3, 2, 1]


def test_docstring_and_annotations_reach_wrappers(live):
    lib = live.load("""
        import functools
        def logged(fn):
            @functools.wraps(fn)
            def wrapper(*args): return fn(*args)
            return wrapper
        @logged
        def f(x: int):
            "old"
        @functools.cache
        def g():
            "old"
        class C:
            @property
            def p(self):
                "old"
    """)
    live.save(live.root.joinpath("lib.py").read_text().replace("old", "new").replace("int", "str"))
    assert (lib.f.__doc__, lib.g.__doc__, lib.C.p.__doc__) == ("new",) * 3
    assert lib.f.__annotations__ == {"x": str}


def test_signature_of_a_function_that_only_a_stranger_holds(live):
    lib = live.load("""
        import builtins
        def hide(fn): builtins.hidden_function = fn
        @hide
        def job(a): return a
    """)
    job = vars(lib.builtins).pop("hidden_function")
    live.edit("(a): return a", "(a, b=2): return a + b")
    assert job(1) == 3


def test_a_forwarded_call_that_a_traceback_keeps_is_not_taken_for_its_function(live):
    lib = live.load("""
        def hide(fn): return iter([fn])
        @hide
        def job(a, b=2): raise KeyError
        def other(): return "old"
    """)
    job = next(lib.job)
    live.edit('"old"', '"new"')
    with pytest.raises(KeyError) as kept:
        job(1)
    namesakes = [
        each
        for each in gc.get_objects()
        if type(each) is type(job) and each.__globals__ is vars(lib) and each.__name__ == "job"
    ]
    without_defaults = {id(each) for each in namesakes if not each.__defaults__}
    assert kept and without_defaults
    assert {id(each) for each in namesakes if is_made_for_one_call(each)} == without_defaults


def test_kind_changes_without_a_warning(live):
    lib = live.load("def f(): return 1")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        live.edit("return 1", "yield 2")
        assert list(lib.f()) == [2] and inspect.isgeneratorfunction(lib.f)
        live.edit("def f(): yield 2", "async def f(): return 3")
    assert asyncio.run(lib.f()) == 3 and not caught


def test_generator_marked_as_a_coroutine_stays_awaitable(live):
    lib = live.load("""
        import types
        @types.coroutine
        def pause():
            yield
            return 1
        async def use(): return await pause()
    """)
    live.edit("return 1", "return 2")
    assert asyncio.run(lib.use()) == 2


def test_deleted_methods_fall_back_or_raise(live):
    lib = live.load("""
        class Base:
            def who(self): return "base"
            @classmethod
            def make(cls): return "base", cls
        class Child(Base):
            kind = 1
            def who(self): return "child"
            @classmethod
            def make(cls): return "child", cls
            def only(self): return "child"
    """)
    child = lib.Child()
    who, make, only = child.who, child.make, child.only
    live.save(
        live.root.joinpath("lib.py").read_text().split('    def who(self): return "child"')[0]
    )
    assert (who(), make()) == ("base", ("base", lib.Child))
    with pytest.raises(rewire.NoSuchMethodError, match=r"lib\.Child\.only"):
        only()


def test_function_that_comes_back_is_the_same_object(live):
    lib = live.load("def f(a): return 1\nX = 1")
    held = lib.f
    live.save("X = 1")
    live.save("def f(a, b=5): return b\nX = 1")
    assert lib.f is held and held(0) == 5


def test_method_that_stops_using_super(live):
    lib = live.load("""
        class Base:
            def f(self): return 1
        class Child(Base):
            def f(self): return super().f() + 1
    """)
    held = lib.Child().f
    live.edit("super().f() + 1", "7")
    assert held() == 7
    live.edit("f(self): return 7", "f(self, n=2): return super().f() + n")
    assert (held(), held(10)) == (3, 11)


def test_property_gains_and_loses_its_setter(live):
    getter = "class C:\n    @property\n    def x(self): return vars(self).get('v', 0)\n"
    setter = "    @x.setter\n    def x(self, v): self.v = v\n"
    thing = live.load(getter).C()
    live.save(getter + setter)
    thing.x = 3
    live.save(getter)
    assert thing.x == 3
    with pytest.raises(AttributeError):
        thing.x = 4


def test_added_overload_leaves_the_implementation(live):
    lib = live.load("""
        from typing import overload
        @overload
        def f(x: int) -> int: ...
        def f(x): return x
    """)
    held = lib.f
    live.edit("def f(x): return x", "@overload\ndef f(x: str) -> str: ...\ndef f(x): return x * 2")
    assert lib.f is held and held(2) == 4


def test_decorator_with_other_arguments_wraps_the_same_function(live):
    lib = live.load("""
        SEEN = []
        def times(n):
            def decorate(fn):
                SEEN.append(fn)
                return lambda: fn() * n
            return decorate
        N = 2
        @times(N)
        def f(): return 1
    """)
    (function,) = lib.SEEN
    live.edit("N = 2", "N = 3")
    assert lib.f() == 3
    live.edit("@times(N)", "@times(N + 1)")
    assert lib.f() == 4 and [function] == lib.SEEN


def test_new_decorator_sees_the_new_signature(live):
    lib = live.load("""
        import inspect
        def described(fn): return str(inspect.signature(fn))
        def f(a): pass
    """)
    live.edit("def f(a)", "@described\ndef f(a, b=1)")
    assert lib.f == "(a, b=1)"


def test_singledispatch_loses_and_retypes_overloads(live):
    lib = live.load("""
        import functools
        @functools.singledispatch
        def show(x): return "any"
        @show.register
        def _(x: int): return "number"
        @show.register(str)
        def _(x): return "text"
    """)
    live.edit("x: int", "x: float")
    assert [lib.show(x) for x in (1, 1.0, "")] == ["any", "number", "text"]
    live.replace('@show.register(str)\ndef _(x): return "text"', "1 / 0")
    live.reload(lands=False)
    assert lib.show("") == "text"
    assert live.edit("1 / 0", "").notes == ()
    assert [lib.show(x) for x in (1.0, "")] == ["number", "any"]


def test_cache_of_a_caller_is_emptied(live):
    lib = live.load("""
        import functools
        def rate(): return 1
        @functools.cache
        def price(): return rate() * 10
    """)
    lib.price()
    assert not live.edit("return 1", "return 2").notes and lib.price() == 20


def test_function_moves_to_another_file(live):
    live.write({"util.py": "X = 1"})
    lib = live.load("import util\ndef f(a): return 'old'")
    held = functools.partial(lib.f)
    live.write({"util.py": "X = 1\ndef f(a, b=0): return 'moved', b"})
    live.save("import util\nfrom util import f")
    assert held(1, b=2) == ("moved", 2)
    live.edit("moved", "again", "util.py")
    assert held(1) == lib.f(1) == ("again", 0)


def test_tracebacks_show_the_running_text_while_the_file_is_broken(live):
    lib = live.load("def f():\n    raise KeyError\n")
    live.save("def (\n\n\n", lands=False)
    with pytest.raises(KeyError) as caught:
        lib.f()
    assert traceback.extract_tb(caught.tb)[-1].line == "raise KeyError"


def test_old_versions_and_their_flags_are_freed(live):
    lib = live.load("""
        import sys
        class C:
            def f(self): return 0, sys._getframe().f_code, (lambda: 0)()
    """)
    codes = []
    for n in range(20):
        live.edit(f"return {n},", f"return {n + 1},")
        codes.append(weakref.ref(lib.C().f()[1]))
    gc.collect()
    live.edit("return 20,", "return 21,")
    assert sum(code() is not None for code in codes) <= 2
    assert len(vars(lib)) < 22


def test_user_objects_are_never_asked_anything(live):
    lib = live.load("""
        class Touchy:
            def __getattribute__(self, name): raise SystemError(name)
            def __eq__(self, other): raise SystemError("==")
            def __bool__(self): raise SystemError("bool")
            def __hash__(self): raise SystemError("hash")
            def __call__(self): pass
        class Meta(type):
            def __getattribute__(cls, name): raise SystemError(name)
            def __eq__(cls, other): raise SystemError("==")
            def __hash__(cls): raise SystemError("hash")
        class Odd(metaclass=Meta):
            def f(self): return 1
        touchy, odd = Touchy(), Odd()
        BOX = [touchy, odd, Odd]
        N = 1
        PAIR = (N, touchy, odd)
        alias = touchy
        def f(x=touchy, y=odd): return lambda: 1
    """)
    lib.f()
    live.replace("N = 1", "N = 2")
    live.replace("alias = touchy", "alias = odd")
    live.replace("def f(self): return 1", "def f(self): return 2")
    live.edit("y=odd): return lambda: 1", "y=odd, z=1): return lambda: 2")
    assert lib.PAIR[0] == 2 and lib.odd.f() == 2 and lib.f()() == 2


@pytest.mark.skipif(sys.version_info < (3, 12), reason="type parameters came with 3.12")
def test_generic_functions_and_aliases(live):
    lib = live.load("""
        type Id = int
        def first[T](items: list[T]) -> T: return items[0]
        class Box[T]:
            def get[U](self, x: U) -> T: return 1
    """)
    live.replace("Id = int", "Id = str")
    live.replace("x: U) -> T: return 1", "x: U, y: T = 2) -> T: return y")
    live.edit(
        "[T](items: list[T]) -> T: return items[0]", "[K](items: list[K], n=1): return items[n]"
    )
    assert (lib.Id.__value__, lib.first("ab"), lib.Box().get(0)) == (str, "b", 2)
    assert lib.first.__type_params__[0].__name__ == "K"


def test_what_importers_made_of_a_function_follows(live):
    live.load("""
        import sys
        def slow(n): return n + 1
        def traced(fn):
            def wrapper(): return sys._getframe().f_code.co_firstlineno, "old"
            return wrapper
    """)
    user = live.load(
        "import functools, lib\nfast = functools.cache(lib.slow)\n@lib.traced\ndef f(): pass",
        "user",
    )
    user.fast(1)
    live.replace("n + 1", "n + 2\n")
    live.edit("old", "new")
    assert user.fast(1) == 3
    assert user.f() == (user.f.__code__.co_firstlineno, "new") == (5, "new")
