"""An error pauses if and only if nothing would handle it."""

import textwrap

import pytest

PRELUDE = """\
import asyncio, concurrent.futures, contextlib, functools, sys, threading, weakref
import click, pytest
def fail(): raise KeyError("x")
async def fail_soon():
    await asyncio.sleep(0)
    fail()
class Manager:
    def __init__(self, *kinds): self.kinds = kinds
    def __enter__(self): return self
    def __exit__(self, kind, error, frames):
        return kind is not None and issubclass(kind, self.kinds)
class Delegating(Manager):
    def __exit__(self, *error):
        result = super().__exit__(*error)
        return result
@contextlib.contextmanager
def catching(kind):
    try:
        yield
    except kind:
        pass
def in_loop(main): return asyncio.run(main())
"""

HANDLED = {
    "except": "try: fail()\nexcept (OSError, LookupError): pass",
    "bare except": "try: fail()\nexcept: pass",
    "except star": "try: fail()\nexcept* KeyError: pass",
    "class in a variable": "kind = KeyError\ntry: fail()\nexcept kind: pass",
    "class from a call": "try: fail()\nexcept type(KeyError()): pass",
    "raised again only sometimes": "try: fail()\nexcept KeyError as e:\n if not e.args: raise",
    "converted and caught": (
        "try:\n try: fail()\n except KeyError as e: raise OSError from e\nexcept OSError: pass"
    ),
    "return in finally": "for _ in 'a':\n try: fail()\n finally: break",
    "suppress": "with contextlib.suppress(KeyError): fail()",
    "own manager": "with Manager(KeyError): fail()",
    "second item": "with open(__file__), Delegating(KeyError): fail()",
    "generator manager": "with catching(KeyError): fail()",
    "exit stack": "with contextlib.ExitStack() as s:\n s.enter_context(Manager(KeyError))\n fail()",
    "pytest.raises": "with pytest.raises(KeyError): fail()",
    "hasattr": "class A:\n @property\n def x(self): return self.y\nhasattr(A(), 'x')",
    "cached property": (
        "class A:\n @functools.cached_property\n def x(self): return self.y\ngetattr(A(), 'x', 0)"
    ),
    "__getattr__": "class A:\n def __getattr__(self, n): raise AttributeError\nhasattr(A(), 'x')",
    "__getitem__": "class A:\n def __getitem__(self, n): return [1][n]\nlist(A())",
    "__next__": (
        "class A:\n def __iter__(self): return self\n def __next__(self): return next(iter(()))\n"
        "list(A())"
    ),
    "future": "with concurrent.futures.ThreadPoolExecutor() as p: p.submit(fail).exception()",
    "awaited task": (
        "@in_loop\nasync def _():\n try: await asyncio.create_task(fail_soon())\n"
        " except KeyError: pass"
    ),
    "task that is awaited later": (
        "@in_loop\nasync def _():\n task = asyncio.create_task(fail_soon())\n"
        " await asyncio.sleep(0.01)\n with contextlib.suppress(KeyError): await task"
    ),
    "gather": "@in_loop\nasync def _(): await asyncio.gather(fail_soon(), return_exceptions=True)",
    "gather in try": (
        "@in_loop\nasync def _():\n try: await asyncio.gather(fail_soon())\n except KeyError: pass"
    ),
    "wait_for": (
        "@in_loop\nasync def _():\n with Manager(KeyError): await asyncio.wait_for(fail_soon(), 9)"
    ),
    "wait": (
        "@in_loop\nasync def _():\n task = asyncio.create_task(fail_soon())\n"
        " await asyncio.wait([task])\n task.exception()"
    ),
    "task group": (
        "@in_loop\nasync def _():\n try:\n  async with asyncio.TaskGroup() as g:\n"
        "   g.create_task(fail_soon())\n except ExceptionGroup: pass"
    ),
    "around asyncio.run": "try: asyncio.run(fail_soon())\nexcept KeyError: pass",
    "error page": (
        "import flask\napp = flask.Flask('a')\napp.logger.disabled = True\n"
        "app.route('/')(fail)\nassert app.test_client().get('/').status_code == 500"
    ),
}
UNHANDLED = {
    "other class": "try: fail()\nexcept OSError: pass",
    "finally": "try: fail()\nfinally: print",
    "raised again": "try: fail()\nexcept Exception:\n print\n raise",
    "tested": "try: fail()\nexcept Exception as e:\n if isinstance(e, KeyError): raise",
    "converted": "try: fail()\nexcept KeyError as e: raise OSError from e",
    "in else": "try: pass\nexcept KeyError: pass\nelse: fail()",
    "file and lock": "with open(__file__), threading.Lock(): fail()",
    "suppress": "with contextlib.suppress(OSError): fail()",
    "other managers": "with Delegating(OSError), catching(OSError): fail()",
    "exit stack": "with contextlib.ExitStack() as s:\n s.enter_context(Manager(OSError))\n fail()",
    "pool": "with concurrent.futures.ThreadPoolExecutor(): fail()",
    "comprehension": "[fail() for _ in 'a']",
    "sort key": "sorted('a', key=lambda _: fail())",
    "click": "click.command()(fail)([])",
    "awaited task": "@in_loop\nasync def _(): await asyncio.create_task(fail_soon())",
    "gather": "@in_loop\nasync def _(): await asyncio.gather(fail_soon())",
    "wait_for": "@in_loop\nasync def _(): await asyncio.wait_for(fail_soon(), 9)",
    "task group": (
        "@in_loop\nasync def _():\n async with asyncio.TaskGroup() as g: g.create_task(fail_soon())"
    ),
}


def load(rescued, body):
    return rescued.load(f"{PRELUDE}def run():\n{textwrap.indent(body, '    ')}\n    return 'end'\n")


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
@pytest.mark.parametrize("body", HANDLED.values(), ids=HANDLED)
def test_handled_error_does_not_pause(rescued, body):
    lib = load(rescued, body)
    assert [rescued.run(lib.run) for _ in range(2)] == ["end"] * 2 and not rescued.pauses


@pytest.mark.parametrize("body", UNHANDLED.values(), ids=UNHANDLED)
def test_unhandled_error_pauses_where_it_is_raised(rescued, body):
    rescued.run(load(rescued, body).run, ('raise KeyError("x")', "return 1"))
    assert rescued.states == ["paused", "resumed"] and rescued.pauses[0].line == 3


@pytest.mark.parametrize("error", ["SystemExit", "KeyboardInterrupt", "asyncio.CancelledError"])
def test_exit_and_cancellation_do_not_pause(rescued, error):
    lib = load(rescued, f"try: raise {error}\nfinally: pass")
    assert rescued.run(lib.run) != "end" and not rescued.pauses


def test_same_place_pauses_for_one_caller_and_not_for_another(rescued):
    lib = load(rescued, "for _ in 'ab':\n try: fail()\n except KeyError: pass\nfail()")
    assert type(rescued.run(lib.run)) is KeyError and rescued.states == ["paused", "released"]


def test_error_that_a_clause_raises_again_after_all_pauses_there(rescued):
    lib = load(rescued, "try: fail()\nexcept KeyError as e:\n if len(e.args): raise")
    assert rescued.run(lib.run, ('raise KeyError("x")', "return 1")) == "end"
    assert rescued.states == ["paused", "resumed"]


def test_typo_in_a_property_pauses_in_its_caller(rescued):
    lib = load(rescued, "class A:\n y = 1\n @property\n def x(self): return self.yy\nA().x")
    assert rescued.run(lib.run, ("self.yy", "self.y")) == "end"
    assert "return self.yy" in rescued.pauses[0].traceback


def test_memory_of_many_errors_never_makes_a_handled_one_pause(rescued):
    body = """
def attempt(kind):
    with Manager(kind): fail()
for _ in range(50):
    with contextlib.suppress(KeyError): attempt(OSError)
attempt(KeyError)"""
    assert rescued.run(load(rescued, body).run) == "end" and not rescued.pauses


def test_error_that_was_often_swallowed_and_now_is_not_pauses_in_the_caller(rescued):
    body = "def attempt(kind):\n with Manager(kind): fail()\n"
    lib = load(rescued, body + "for _ in range(50): attempt(KeyError)\nattempt(OSError)")
    assert rescued.run(lib.run, ('raise KeyError("x")', "return 1")) == "end"
    assert rescued.states == ["paused", "resumed"]


def test_coroutine_that_was_awaited_before_pauses_as_a_task_of_its_own(rescued):
    body = """
async def main():
    for _ in range(50):
        with contextlib.suppress(KeyError): await fail_soon()
    task = asyncio.create_task(fail_soon())
    while not task.done(): await asyncio.sleep(0.01)
try: in_loop(main)
except KeyError: pass"""
    rescued.run(load(rescued, body).run, ('raise KeyError("x")', "return 1"))
    assert rescued.states == ["paused", "resumed"]


def test_value_whose_making_catches_an_error_still_follows_an_edit(rescued):
    lib = rescued.load("""
        def parse(text):
            try: return int(text)
            except ValueError: return -1
        TABLE = {text: parse(text) for text in "1x"}
    """)
    assert not rescued.edit("-1", "-2").notes and lib.TABLE == {"1": 1, "x": -2}
