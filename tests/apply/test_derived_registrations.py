"""What decorators, hooks and calls have registered follows an edit, also after a typo."""

from importlib.util import find_spec

import pytest

BUS = """
    HANDLERS, BY_NAME = [], {}
    def on(name):
        def register(function):
            HANDLERS.append((name, function))
            BY_NAME[name] = function.__doc__
            return function
        return register
    class Metric:
        def __init__(self, name, text):
            if name in METRICS:
                raise ValueError(name)
            self.text = text
            METRICS[name] = self
    METRICS = {}
    def claim(name):
        if name in CLAIMED:
            raise ValueError(name)
        CLAIMED.add(name)
    CLAIMED = set()
"""
HANDLERS = """
    import bus
    @bus.on("a")
    def first(): "One."
    @bus.on("b")
    def second(): "Two."
    @bus.on("c")
    def third(): "Three."
"""


@pytest.fixture
def bus(live):
    return live.load(BUS, "bus")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"b"', '"x"', {"a": "One.", "x": "Two.", "c": "Three."}),
        ('"Two."', '"2."', {"a": "One.", "b": "2.", "c": "Three."}),
        ('@bus.on("b")\n', "", {"a": "One.", "c": "Three."}),
        ('@bus.on("b")\ndef second(): "Two."\n', "", {"a": "One.", "c": "Three."}),
        ("second()", "second(n=1)", {"a": "One.", "b": "Two.", "c": "Three."}),
        ("second()", "other()", {"a": "One.", "b": "Two.", "c": "Three."}),
    ],
)
def test_handler_is_there_once_and_in_its_place(live, bus, old, new, expected):
    lib = live.load(HANDLERS)
    assert not live.edit(old, new).notes
    assert list(bus.BY_NAME.items()) == list(expected.items())
    assert [name for name, _ in bus.HANDLERS] == list(expected)
    assert all(function is vars(lib)[function.__name__] for _, function in bus.HANDLERS)


def test_edited_decorator_registers_in_its_new_way(live, bus):
    lib = live.load(HANDLERS)
    assert not live.edit("BY_NAME[name] =", "BY_NAME[name.upper()] =", "bus.py").notes
    assert list(bus.BY_NAME) == ["A", "B", "C"]
    assert [("a", lib.first), ("b", lib.second), ("c", lib.third)] == bus.HANDLERS


def test_edited_object_takes_the_place_of_its_old_form(live, bus):
    lib = live.load("import bus\nHITS = bus.Metric('hits', 'old')")
    assert not live.edit("'old'", "'new'").notes
    assert bus.METRICS == {"hits": lib.HITS} and lib.HITS.text == "new"


def test_clash_that_cannot_be_undone_is_impossible(live, bus):
    live.load("import bus\nbus.claim('a')")
    assert live.edit("'a'", "'' + str('a')", lands=False).failure.kind == "impossible"
    assert live.edit("str(", "srt(", lands=False).failure.kind == "raised"


def test_stores_of_a_rejected_batch_are_undone(live, bus):
    lib = live.load("import bus\n# end")
    added = "HITS = bus.Metric('hits', '')\n@bus.on('a')\ndef ping(): pass\ntpyo"
    assert live.edit("# end", added, lands=False).failure.ran == ()
    assert (bus.METRICS, bus.HANDLERS, bus.BY_NAME) == ({}, [], {})
    live.edit("tpyo", "")
    assert ({"hits": lib.HITS}, [("a", lib.ping)]) == (bus.METRICS, bus.HANDLERS)


def test_effect_on_the_world_is_made_once_through_several_typos(live):
    log = live.root / "log"
    lib = live.load(f"""
        def stamp(text):
            with open({str(log)!r}, "a") as file:
                return file.write(text)
        # end
    """)
    failure = live.edit("# end", "WRITTEN = stamp('ab')\ntpyo", lands=False).failure
    assert [statement.text for statement in failure.ran] == ["WRITTEN = stamp('ab')"]
    live.edit("tpyo", "typpo", lands=False)
    live.edit("typpo", "")
    assert (log.read_text(), lib.WRITTEN) == ("ab", 2)


PLUGINS = """
    REGISTRY = {}
    class Field:
        count = 0
        def __init__(self, kind=str):
            Field.count += 1
            self.kind, self.position = kind, Field.count
    class Meta(type):
        def __new__(meta, name, bases, body):
            fields = {key: body.pop(key) for key in list(body) if isinstance(body[key], Field)}
            cls = super().__new__(meta, name, bases, body)
            cls.fields = getattr(cls, "fields", {}) | fields
            for field in fields.values():
                field.owner = cls
            REGISTRY[body.get("label", name)] = cls
            return cls
    class Form(metaclass=Meta): pass
"""
FORMS = """
    from forms import Field, Form
    class Login(Form):
        label = "login"
        name = Field()
        word = Field()
    class Signup(Login):
        age = Field(int)
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("    word = Field()\n", "", {"name": str, "age": int}),
        ("word = Field()", "word = Field(bytes)", {"name": str, "word": bytes, "age": int}),
        (
            "    name =",
            "    id = Field(int)\n    name =",
            {"id": int, "name": str, "word": str, "age": int},
        ),
        (
            "name = Field()\n    word",
            "word = Field()\n    name",
            {"word": str, "name": str, "age": int},
        ),
    ],
)
def test_fields_follow_in_the_class_and_its_subclass(live, old, new, expected):
    forms = live.load(PLUGINS, "forms")
    lib = live.load(FORMS)
    login, signup = lib.Login, lib.Signup
    outcome = live.edit(old, new)
    assert outcome.changes and not outcome.notes
    in_order = sorted(signup.fields.items(), key=lambda pair: pair[1].position)
    assert [(name, field.kind) for name, field in in_order] == list(expected.items())
    assert list(signup.fields) == list(expected)
    assert {field.owner for field in signup.fields.values()} == {login, signup}
    assert not expected.keys() & vars(login).keys()
    assert (forms.Form.__subclasses__(), login.__subclasses__()) == ([login], [signup])
    assert {"Form": forms.Form, "login": login, "Signup": signup} == forms.REGISTRY


def test_class_moves_in_its_registry_with_its_key(live):
    forms = live.load(PLUGINS, "forms")
    lib = live.load(FORMS)
    assert not live.edit('"login"', '"enter"').notes
    assert list(forms.REGISTRY.items())[1] == ("enter", lib.Login) and len(forms.REGISTRY) == 3


def test_deleted_class_leaves_its_registry(live):
    forms = live.load(PLUGINS, "forms")
    live.load(FORMS)
    live.edit("class Signup(Login):\n    age = Field(int)\n", "")
    assert list(forms.REGISTRY) == ["Form", "login"]


def test_edited_metaclass_derives_anew(live):
    live.load(PLUGINS, "forms")
    lib = live.load(FORMS)
    assert not live.edit(
        "        return cls", "        cls.size = len(cls.fields)\n        return cls", "forms.py"
    ).notes
    assert (lib.Login.size, lib.Signup.size) == (2, 3)


def test_new_handler_takes_its_place_in_the_source(live, bus):
    live.load(HANDLERS)
    assert not live.edit('@bus.on("b")', '@bus.on("x")\ndef extra(): "New."\n@bus.on("b")').notes
    assert [name for name, _ in bus.HANDLERS] == ["a", "x", "b", "c"]


def test_registration_that_reads_the_code_of_a_function(live):
    lib = live.load("""
        class Hooks:
            def register(self, plugin):
                code = plugin.run.__code__
                self.names = code.co_varnames[: code.co_argcount]
        class Plugin:
            def run(self, a): pass
        hooks = Hooks()
        hooks.register(Plugin())
    """)
    assert not live.edit("run(self, a)", "run(self, a, b)").notes
    assert lib.hooks.names == ("self", "a", "b")


STRUCT = """
    class Meta(type):
        def __new__(meta, name, bases, body):
            names = tuple(body.get("__annotations__", ()))
            defaults = {name: body.pop(name) for name in names}
            body |= {"__slots__": names, "start": defaults}
            return super().__new__(meta, name, bases, body)
    class Struct(metaclass=Meta):
        def __init__(self, **values):
            for name, value in (self.start | values).items(): setattr(self, name, value)
    class Line(Struct):
        count: int = 1
        def total(self): return self.count
"""


def test_default_of_a_field_that_a_metaclass_has_made_a_slot(live):
    lib = live.load(STRUCT)
    line = lib.Line(count=3)
    live.edit("= 1", "= 2")
    live.edit("return self.count", "return self.count * 10")
    assert (line.total(), lib.Line().total(), type(line)) == (30, 20, lib.Line)


def test_new_slot_of_a_metaclass_is_impossible_only_under_live_instances(live):
    lib = live.load(STRUCT)
    held = [lib.Line()]
    refused = live.edit("= 1", "= 1\n    size: int = 5", lands=False)
    assert refused.failure.kind == "impossible" and held.pop().count == 1
    live.reload()
    assert lib.Line().size == 5


def test_hook_of_a_subclass_does_not_see_a_deleted_attribute(live):
    lib = live.load("""
        class Base:
            def __init_subclass__(cls): cls.names = [n for n in dir(cls) if n.startswith("on_")]
        class Mixin:
            on_key = 1
            def on_click(self): pass
            def on_close(self): pass
        class Window(Mixin, Base): pass
    """)
    assert not live.edit("on_key = 1\n    def on_click(self): pass\n    ", "").notes
    assert lib.Window.names == ["on_close"]


def test_named_tuple_keeps_what_its_decorator_gave_it(live):
    lib = live.load("""
        import typing
        def short(cls):
            cls.__repr__ = lambda self: "colour"
            return cls
        @short
        class Colour(typing.NamedTuple):
            red: int = 0
    """)
    live.edit("= 0", "= 1")
    assert (repr(lib.Colour()), lib.Colour().red) == ("colour", 1)


def test_slots_of_a_class_with_a_hook(live):
    lib = live.load("""
        class Base:
            def __init_subclass__(cls): cls.count = len(cls.__slots__)
        class Key(Base):
            __slots__ = ["key", "aliases"]
    """)
    live.edit(', "aliases"', "")
    assert (lib.Key.__slots__, lib.Key.count) == (["key"], 1)


def test_class_with_a_metaclass_in_c(project):
    if not find_spec("PySide6"):
        pytest.skip("PySide6 is not installed")
    lib = """
        from PySide6.QtCore import QObject, Signal
        class Clock(QObject):
            rung = Signal()
            hour = 1
    """
    main = "import lib\nclock = lib.Clock()\nprint('up')\ninput()\nprint(clock.show())\n"
    project.write({"lib.py": lib, "main.py": main})
    program = project.start("main.py")
    program.line("up")
    project.edit("lib.py", "hour = 1", "hour = 2\n    def show(self): return f'at {self.hour}'")
    event = program.reloaded()
    assert (event["landed"], event["notes"]) == (True, [])
    program.send("")
    program.line("at 2")


def test_a_value_that_was_read_off_a_decorated_function_follows(live):
    lib = live.load("""
        def part(): return 1
        def sized(function):
            function.size = part()
            return function
        @sized
        def marked(): pass
        VALUE = marked.size
    """)
    assert not live.edit("return 1", "return 2").notes and lib.VALUE == 2
