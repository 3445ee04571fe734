"""A generated program, a planted error and its fix: nothing is lost, and nothing runs twice."""

import os

from generated_programs import KINDS, LOOPS, drive, handled, program, trees
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rescued import rescued_folder

quick = settings(
    max_examples=int(os.environ.get("EXAMPLES", 10)),
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
programs = st.builds(
    lambda forest, kind, loop: (program([(loop, forest)], kind), kind),
    st.lists(trees, min_size=1, max_size=3),
    st.sampled_from(KINDS),
    st.sampled_from(LOOPS),
)
HELPER = "import probe\ndef helper(is_due):\n    probe.say('helper')\n    return is_due and FIXED\n"


def planted(source, choice, *lines):
    """Put lines before one of the statements that report."""
    text = source.split("\n")
    places = [n for n, line in enumerate(text) if "version=1" in line]
    at = places[choice % len(places)]
    indent = text[at][: -len(text[at].lstrip())]
    text[at:at] = [indent + line for line in lines]
    return "\n".join(text)


def run(source, kind, fixes=()):
    """Return the trace, the result and the states of the pauses. Each pause gets the next fix."""
    trace = []
    with rescued_folder() as live:

        def say(*what, version=None):
            trace.append(what)

        def start():
            if kind == "module":
                return live.load(source) and None
            return live.load(source).run(say, handled)

        live.on_pause = lambda: trace.append("pause")
        probe = live.load("", "probe")
        probe.say, probe.handled = say, handled
        result = live.run(lambda: drive(kind, start), *fixes)
    return trace, result, live.states


def without_pauses(trace):
    return [each for each in trace if each != "pause"]


@quick
@given(programs, st.integers(0, 20), st.integers(0, 3), st.booleans())
def test_fix_of_the_failed_statement(generated, choice, due, is_wrong_at_first):
    source, kind = generated
    source = planted(source, choice, f"say('planted', total >= {due} and (FIXED, 1)[1])")
    expected, expected_result, _ = run(source.replace("FIXED", "0"), kind)
    fixes = [("FIXED", "WRONG"), ("WRONG", "0")] if is_wrong_at_first else [("FIXED", "0")]
    trace, result, states = run(source, kind, fixes)
    assert (without_pauses(trace), result) == (expected, expected_result), source
    fails = ("planted", 1) in expected
    assert states == ["paused", "resumed"] * len(fixes) * fails, source


@quick
@given(programs, st.integers(0, 20), st.integers(0, 3))
def test_fix_in_a_called_function(generated, choice, due):
    source, kind = generated
    source = HELPER + planted(source, choice, f"say('planted', helper(total >= {due}))")
    expected, expected_result, _ = run(source.replace("FIXED", "1"), kind)
    trace, result, _ = run(source, kind, [("FIXED", "1")])
    assert (without_pauses(trace), result) == (expected, expected_result), source


@quick
@given(programs, st.integers(0, 20), st.sampled_from(["above", "returned", "caller"]))
def test_fix_of_an_earlier_statement(generated, choice, where):
    """From the edited statement on it runs again, and the blocks that this leaves are closed."""
    source, kind = generated
    lines = {
        "above": ["value = say('from here') or None", "with Guard(say, 1): say(-value)"],
        "returned": ["value = say('from here') or give()", "with Guard(say, 1): say(-value)"],
        "caller": ["value = say('from here') or None", "negate(say, value)"],
    }[where]
    helpers = "def give(): return None\ndef negate(say, n):\n    with Guard(say, 1): say(-n)\n"
    source = helpers + planted(source, choice, *lines)
    fix = ("return None", "return 7") if where == "returned" else ("or None", "or 7")
    expected, expected_result, _ = run(source.replace(*fix), kind)
    if ("from here",) in expected:
        at = expected.index(("from here",))
        expected[at:at] = [("from here",), ("enter", 1), "pause", ("exit", 1, TypeError)]
    trace, result, _ = run(source, kind, [fix])
    assert (trace, result) == (expected, expected_result), source
