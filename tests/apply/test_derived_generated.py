"""After any edits of decorators, metaclasses and registries, all is as at a fresh start."""

import importlib
import sys
import types

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from live import watched_folder

FRAMEWORK = """
import functools, inspect
ROUTES, HOOKS, KINDS, TAGGED = {{}}, [], {{}}, []
def route(path):
    def register(function):
        ROUTES[path] = function, function.__doc__, str(inspect.signature(function))
        return function
    return register
def hook(function):
    HOOKS.append(function)
    return function
def scaled(function):
    factor = {factor}
    @functools.wraps(function)
    def wrapper(*args): return function(*args) * factor
    return wrapper
def tagged(tag):
    def decorate(cls):
        cls.label = f"{{tag}}:{{len(cls.fields)}}"
        TAGGED.append((tag, cls))
        return cls
    return decorate
class Field:
    def __init__(self, size): self.size = size + {padding}
    def __set_name__(self, owner, name): self.name = name
class Meta(type):
    def __new__(meta, name, bases, body):
        own = {{n: body.pop(n) for n, v in list(body.items()) if isinstance(v, Field)}}
        cls = super().__new__(meta, name, bases, body)
        cls.fields = {{n: v for base in bases for n, v in base.fields.items()}} | own
        return cls
class Model(metaclass=Meta): pass
class Plugin:
    def __init_subclass__(cls, key):
        KINDS[cls.__name__] = cls
        cls.summary = {prefix!r}, key, cls.level
"""
small = st.integers(0, 3)
fields = st.dictionaries(st.sampled_from("abc"), small).map(
    lambda chosen: "".join(f"    {name} = Field({size})\n" for name, size in chosen.items())
)


def text(template, *parts):
    return st.tuples(*parts).map(lambda drawn: template.format(*drawn))


def maybe(strategy):
    return st.one_of(st.just(""), strategy)


def handler(name):
    decorators = maybe(text(f"@route('/{name}{{}}')\n", small)), maybe(st.just("@hook\n"))
    template = f"{{}}{{}}def {name}(x={{}}):\n    'Doc {{}}.'\n    return x + {{}}\n"
    return text(template, *decorators, small, small, small)


def model(name, bases):
    template = f"{{}}class {name}({{}}):\n    pass\n{{}}"
    return text(template, maybe(text("@tagged({})\n", small)), st.sampled_from(bases), fields)


def plugin(name):
    return text(f"class {name}(Plugin, key={{}}):\n    level = {{}}\n", small, small)


DEFINITIONS = [
    *(maybe(handler(name)) for name in ("first", "second", "third")),
    text("@scaled\ndef price(): return {}\nTOTAL = [price() + n for n in range(2)]\n", small),
    model("Parent", ["Model"]),
    model("Child", ["Parent", "Model"]),
    *(maybe(plugin(name)) for name in ("One", "Two")),
]
framework = st.builds(FRAMEWORK.format, factor=small, padding=small, prefix=st.sampled_from("pq"))
PARTS = [framework, *DEFINITIONS]
edit = st.one_of(st.tuples(st.just(index), part) for index, part in enumerate(PARTS))


def files_of(parts):
    return {"framework.py": parts[0], "app.py": "from framework import *\n" + "".join(parts[1:])}


def behaviour(framework, app):
    def name(value):
        return value.__name__, value is vars(app).get(value.__name__)

    def sizes(cls):
        return [(key, field.size) for key, field in cls.fields.items()]

    models = app.Parent, app.Child
    return {
        "routes": [(p, name(f), f(), *rest) for p, (f, *rest) in framework.ROUTES.items()],
        "hooks": [name(function) for function in framework.HOOKS],
        "values": (app.price(), app.TOTAL),
        "models": [(sizes(c), vars(c).get("label"), set(vars(c)) & set("abc")) for c in models],
        "tagged": [(tag, name(cls)) for tag, cls in framework.TAGGED],
        "plugins": [(key, name(cls), cls.summary) for key, cls in framework.KINDS.items()],
        "subclasses": sorted(name(cls) for cls in framework.Plugin.__subclasses__()),
    }


def fresh_start(parts):
    running = sys.modules["framework"]
    modules = [types.ModuleType(name) for name in ("framework", "app")]
    sys.modules["framework"] = modules[0]
    try:
        for module, source in zip(modules, files_of(parts).values(), strict=True):
            exec(source, vars(module))
        return behaviour(*modules)
    finally:
        sys.modules["framework"] = running


@settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.tuples(*PARTS),
    st.lists(st.tuples(st.lists(edit, min_size=1, max_size=2), st.booleans()), max_size=4),
)
def test_reload_equals_a_fresh_start_and_gives_no_warning(start, batches):
    parts = list(start)
    with watched_folder() as live:
        live.write(files_of(parts))
        modules = [importlib.import_module(name) for name in ("framework", "app")]
        for edits, has_a_typo_first in batches:
            before, old = behaviour(*modules), files_of(parts)
            for index, part in edits:
                parts[index] = part
            files = files_of(parts)
            if has_a_typo_first:
                live.write(files | {"app.py": files["app.py"] + "misspelt\n"})
                live.reload(lands=False)
                assert behaviour(*modules) == before, (old["app.py"], files["app.py"])
            live.write(files)
            notes = live.reload().notes
            assert behaviour(*modules) == fresh_start(parts), (old["app.py"], files["app.py"])
            assert not notes, (old["app.py"], files["app.py"])
