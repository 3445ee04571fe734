"""The tests whose outcome may differ, because they inspect the bytecode or the stack's depth.

docs/compatibility.md lists them too.
"""

import sys

_TESTS = {
    # Every jump must have a line, and the prologue's has none so that tracers do not see it.
    "test_patma.TestSourceLocations": "jump_threading",
    # They count the BRANCH events of sys.monitoring, which the test of a flag adds to.
    "test_monitoring.MonitoringEventsTest": "caught just_call just_pass nested_call",
    "test_monitoring.TestBranchAndJumpEvents": "except_star loop",
    "test_monitoring.TestDisable": "disable_legal_events",
    # They expect INSTRUCTION events at fixed offsets.
    "test_monitoring.TestLineAndInstructionEvents": "c_call simple try_except with_restart",
    "test_monitoring.TestInstallIncrementally": """
        call_then_instruction instruction_then_call instruction_then_line line_then_instruction
    """,
}

INSPECT_BYTECODE = {
    f"test.{case}.test_{name}" for case, names in _TESTS.items() for name in names.split()
}
# On 3.11 calls of C code count towards the recursion limit, and a recording prologue makes some.
_RECURSE_TO_THE_LIMIT = (
    *("recursive_traceback_python", "recursive_traceback_cpython_internal"),
    *("inline_array_recursion_limit", "inline_table_recursion_limit"),
)


def may_differ(test: str) -> bool:
    is_at_the_limit = test.rpartition(".test_")[2] in _RECURSE_TO_THE_LIMIT
    return test in INSPECT_BYTECODE or (is_at_the_limit and sys.version_info < (3, 12))
