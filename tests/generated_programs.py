"""Generates programs of nested loops and blocks, which report all that they do through `say`."""

import asyncio
import itertools
import sys

from hypothesis import strategies as st

PRELUDE = """\
import asyncio
class Guard:
    def __init__(self, say, name): self.say, self.name = say, name
    def __enter__(self): self.say("enter", self.name)
    def __exit__(self, kind, *_):
        self.say("exit", self.name, kind)
        return self.name % 2 == 0 and kind is KeyError
    async def __aenter__(self): await asyncio.sleep(0); self.__enter__()
    async def __aexit__(self, *error): await asyncio.sleep(0); return self.__exit__(*error)
def items(say, name):
    for n in range(2):
        say("take", name, n)
        yield n
async def stream(say, name):
    for n in items(say, name):
        yield n
"""
LOOPS = ["for", "while", "forever", "async for"]
BLOCKS = ["with", "async with", "finally", "except", "handler", "cleanup", "if", "else"]
EXITS = ["break", "continue", "return", "raise"]

trees = st.recursive(
    st.sampled_from(["say", "say", "capture", "comprehend", "suspend", *EXITS]),
    lambda inner: st.tuples(
        st.sampled_from(LOOPS * 2 + BLOCKS), st.lists(inner, min_size=1, max_size=3)
    ),
    max_leaves=8,
)
KINDS = ["function", "generator", "coroutine", "async generator", "module"]


def render(tree, kind, numbers, in_loop=False):
    n = next(numbers)
    is_async = kind in ("coroutine", "async generator")
    if tree in ("break", "continue") and in_loop:
        return [f"if total % 3 == {n % 3}: {tree}"]
    if tree == "return" and kind != "module":
        return [f"if total > 9: return{'' if kind == 'async generator' else ' total'}"]
    if tree == "raise":
        return [f"if total % 4 == {n % 4}: raise KeyError({n})"]
    if tree == "capture":
        return ["say('cell', (lambda: total)())"]
    if tree == "comprehend":
        return ["say([total + k for k in range(2) for _ in 'a'])"]
    if tree == "suspend" and kind != "function" and kind != "module":
        return ["await asyncio.sleep(0)"] * is_async + ["say((yield total))"] * (
            "generator" in kind
        )
    if isinstance(tree, str):
        return ["total += 1", f"say({n}, total, handled(), version=1)"]
    block, children = tree
    block = block if is_async else block.removeprefix("async ")
    inside = block in LOOPS or block == "else" or in_loop
    body = [f"    {line}" for c in children for line in render(c, kind, numbers, inside)]
    body = [f"    say({n}, version=1)", *body]
    return {
        "for": [f"for i{n} in items(say, {n}):", *body, f"    say('item', i{n})"],
        "async for": [f"async for i{n} in stream(say, {n}):", *body],
        "else": [f"for _ in range({n % 3}):", *body, "else:", f"    say('else', {n})"],
        "while": [f"w{n} = 0", f"while say('test', {n}) or (w{n} := w{n} + 1) < 3:", *body],
        "forever": [f"w{n} = 0", "while True:", f"    w{n} += 1", f"    if w{n} > 2: break", *body],
        "with": [f"with Guard(say, {n}), Guard(say, {n + 101}):", *body],
        "async with": [f"async with Guard(say, {n}):", *body],
        "finally": ["try:", *body, "finally:", f"    say('finally', {n}, handled())"],
        "except": ["try:", *body, "except KeyError as error:", "    say('caught', error.args)"],
        "handler": ["try:", f"    raise OSError({n})", "except OSError:", *body],
        "cleanup": ["try:", f"    if total % 2: raise KeyError({n})", "finally:", *body],
        "if": [f"if total != {n}:", *body],
    }[block]


def program(forest, kind):
    numbers = itertools.count()
    body = ["total = 0", *(line for tree in forest for line in render(tree, kind, numbers))]
    body += ["say('end', total, handled())"] + ["yield"] * ("generator" in kind)
    if kind == "module":
        return PRELUDE + "from probe import say, handled\n" + "\n".join(body) + "\n"
    head = f"{'async ' * (kind in ('coroutine', 'async generator'))}def run(say, handled):"
    return PRELUDE + "\n".join([head, *(f"    {line}" for line in body)]) + "\n"


def drive(kind, start):
    async def drain(stream):
        return [item async for item in stream]

    try:
        result = start()
        if kind == "generator":
            return list(result)
        if kind in ("coroutine", "async generator"):
            return asyncio.run(result if kind == "coroutine" else drain(result))
        return result
    except (KeyError, OSError) as error:
        return repr(error), repr(error.__context__)


def handled():
    return repr(sys.exception())
