"""An edit that changes no behaviour, landing anywhere, leaves the trace of effects as it was."""

from generated_programs import KINDS, LOOPS, drive, handled, program, trees
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from live import watched_folder


def trace_of(source, kind, edit_at=()):
    """The effects of a run, and the version of the code that made each one."""
    trace, versions = [], []
    with watched_folder() as live:

        def say(*what, version=None):
            trace.append(what)
            versions.append(version)
            # After its end, an edited top-level loop is a changed statement, and runs again.
            if len(trace) in edit_at and what[:1] != ("end",):
                text = (live.root / "lib.py").read_text()
                live.save("# moved\n" + text.replace("version=", "version=1 + "))

        probe = live.load("", "probe")
        probe.say, probe.handled = say, handled
        if kind == "module":
            result = drive(kind, lambda: live.load(source) and None)
        else:
            result = drive(kind, lambda: live.load(source).run(say, handled))
    return trace, result, versions


@settings(max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(trees, min_size=1, max_size=3),
    st.sampled_from(KINDS),
    st.sampled_from(LOOPS),
    st.sets(st.integers(1, 14), min_size=1, max_size=3),
)
def test_edit_without_effect_leaves_the_trace(forest, kind, outermost, edit_at):
    source = program([(outermost, forest)], kind)
    expected, expected_result, _ = trace_of(source, kind)
    trace, result, versions = trace_of(source, kind, edit_at)
    assert (trace, result) == (expected, expected_result), source
    # Whichever statement begins after an edit has to be new code.
    assert all(version is None or version > 1 for version in versions[min(edit_at) :]), source
