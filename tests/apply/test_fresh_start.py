"""After any series of edits, a program computes what a fresh start of its source would."""

import importlib
import sys
import types

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from live import watched_folder

MODULES = ["m0", "m1", "m2"]
VALUES = ["A", "B", "C"]
FUNCTIONS = ["f", "g"]
HEAD = "def plus(n): return lambda fn: lambda *args: fn(*args) + n\n"

small = st.integers(0, 9)
value = st.sampled_from(VALUES)
function = st.sampled_from(FUNCTIONS)
earlier = st.sampled_from(MODULES[:2])


def text(template, *parts):
    return st.tuples(*parts).map(lambda drawn: template.format(*drawn))


expression = st.one_of(
    small.map(str),
    value,
    text("{} + {}", value, small),
    text("max({}, {})", value, small),
    text("{}.{} * 2", earlier, value),
)
simple = st.one_of(
    text("{} = {}", value, expression),
    text("{} = {}", value, expression),
    text("{} += {}", value, small),
    text("from {} import {}", earlier, value),
    text("from {} import {} as {}", earlier, value, value),
    text("from {} import {}", earlier, function),
    text("from {} import *", earlier),
    text("def {}(x={}): return x + {}", function, expression, expression),
    text("def {}(): return (lambda: {})()", function, expression),
)
statement = st.one_of(
    simple,
    simple,
    simple,
    text("@plus({})\ndef {}(): return {}", expression, function, expression),
    text("if {} % 2:\n    {}\nelse:\n    {}", value, simple, simple),
    text("if {} > 4:\n    {}", expression, simple),
    text("try:\n    {}\nexcept NameError:\n    {}", text("{} = {}", value, small), simple),
    text("class K:\n    X = {}\n    def m(self): return self.X + {}", expression, expression),
)
edit = st.tuples(
    st.sampled_from(MODULES),
    st.sampled_from(["insert", "replace", "replace", "delete", "move", "break"]),
    st.integers(0, 7),
    statement,
)


def start_of(name):
    imports = [f"import {other}" for other in MODULES[: MODULES.index(name)]]
    return HEAD + "".join(line + "\n" for line in imports)


def source_of(name, body):
    return start_of(name) + "\n".join(body) + "\n"


def behaviour(modules):
    seen = {}
    for module in modules:
        for name in [*VALUES, *FUNCTIONS, "K"]:
            if name in vars(module):
                found = vars(module)[name]
                try:
                    seen[module.__name__, name] = (
                        found().m() if name == "K" else found() if name in FUNCTIONS else found
                    )
                except (NameError, AttributeError) as error:
                    seen[module.__name__, name] = type(error)
    return seen


def fresh_start(program):
    """None if the program does not start."""
    running = {name: sys.modules.pop(name, None) for name in MODULES}
    try:
        for name in MODULES:
            sys.modules[name] = types.ModuleType(name)
            exec(source_of(name, program[name]), vars(sys.modules[name]))
        return behaviour([sys.modules[name] for name in MODULES])
    except (NameError, ImportError, AttributeError):
        return None
    finally:
        for name, module in running.items():
            sys.modules.pop(name, None)
            sys.modules.update({name: module} if module else {})


def edited(program, name, action, position, new):
    body = list(program[name])
    position %= len(body) + 1
    if action == "insert" or position == len(body):
        body.insert(position, new)
    elif action == "replace":
        body[position] = new
    elif action == "move":
        body.append(body.pop(position))
    elif action == "delete":
        del body[position]
    return program | {name: body}


def valid(program, edits):
    """Apply those of the edits after which the program still starts and imports no later module."""
    for name, *rest in edits:
        candidate = edited(program, name, *rest)
        later = MODULES[MODULES.index(name) :]
        if not any(other in rest[-1] for other in later) and fresh_start(candidate) is not None:
            program = candidate
    return program


@settings(max_examples=50, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(edit, min_size=8, max_size=20),
    st.lists(st.lists(edit, min_size=1, max_size=3), min_size=2, max_size=5),
    st.booleans(),
)
def test_reload_equals_a_fresh_start(growth, batches, relink):
    program = valid({name: ["A = 1", "B = 2", "C = 3"] for name in MODULES}, growth)
    with watched_folder(relink=relink) as live:
        live.write({f"{name}.py": source_of(name, body) for name, body in program.items()})
        modules = [importlib.import_module(name) for name in MODULES]
        for batch in batches:
            before, old = behaviour(modules), program
            program = valid(program, batch)
            files = {f"{name}.py": source_of(name, body) for name, body in program.items()}
            for broken in {name for name, action, *_ in batch if action == "break"}:
                live.write(files | {f"{broken}.py": files[f"{broken}.py"] + "1 / 0\n"})
                live.reload(lands=False)
                assert behaviour(modules) == before, (old, program)
            live.write(files)
            notes = live.reload().notes
            assert behaviour(modules) == fresh_start(program), (old, program, notes)
