"""The tests whose outcome may differ, because they inspect the bytecode itself.

docs/compatibility.md lists them too.
"""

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
