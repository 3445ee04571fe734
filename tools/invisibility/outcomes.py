"""Run one suite and write down each test's outcome, and which modules were rewritten.

outcomes.py RESULT.json unittest MODULE
outcomes.py RESULT.json pytest ARGUMENT...
"""

import json
import sys
import time
import unittest
from importlib import import_module
from types import FunctionType, ModuleType

# sys.monitoring and gc count what all threads do, and these tests expect theirs to be the only one.
SEE_EVERY_THREAD = {"test.test_monitoring", "test.test_cprofile", "test.test_gc"}

outcomes: dict[str, str] = {}
details: dict[str, str] = {}


def run_unittest(name: str) -> None:
    from test import support

    support.use_resources = []  # no network, and nothing that takes minutes
    support.verbose = 0

    class Result(unittest.TestResult):
        def startTest(self, test: unittest.TestCase) -> None:
            super().startTest(test)
            outcomes[test.id()] = "passed"

    result = Result()
    tests = unittest.defaultTestLoader.loadTestsFromModule(import_module(name))
    if name in SEE_EVERY_THREAD:
        time.sleep(5)  # the watcher starts in the background, and then rests
        sys.setswitchinterval(60)
    tests.run(result)
    outcomes.update((test.id(), "skipped") for test, _ in result.skipped)
    outcomes.update((test.id(), "failed as expected") for test, _ in result.expectedFailures)
    outcomes.update((test.id(), "passed unexpectedly") for test in result.unexpectedSuccesses)
    for test, text in (*result.failures, *result.errors):
        whole = getattr(test, "test_case", test).id()
        outcomes[whole], details[whole] = "failed", text


def run_pytest(*arguments: str) -> None:
    import pytest

    class Recorder:
        def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
            if outcomes.get(report.nodeid, "passed") == "passed":
                outcomes[report.nodeid] = report.outcome
                if report.failed:
                    details[report.nodeid] = report.longreprtext

        pytest_collectreport = pytest_runtest_logreport

    # With plain asserts pytest leaves the test modules to the import hook, so they are watched too.
    pytest.main(["-q", "--assert=plain", "-p", "no:cacheprovider", *arguments], [Recorder()])


def is_rewritten(module: ModuleType) -> bool:
    """Tell whether a module registered with rewire, and a function of its own has a prologue."""
    names = dict(vars(module))
    classes = [value for value in names.values() if issubclass(type(value), type)]
    members = [*names.values(), *(value for cls in classes for value in vars(cls).values())]
    return any(name.startswith("__rewire_") for name in names) and any(
        type(member) is FunctionType
        and member.__code__.co_filename == names.get("__file__")
        and "__execute__" in member.__code__.co_names
        for member in members
    )


if __name__ == "__main__":
    _, destination, runner, *rest = sys.argv
    del sys.argv[1:]
    {"unittest": run_unittest, "pytest": run_pytest}[runner](*rest)
    modules = {name: each for name, each in sys.modules.copy().items() if type(each) is ModuleType}
    rewritten = [name for name, module in modules.items() if is_rewritten(module)]
    with open(destination, "w", encoding="utf-8") as stream:
        json.dump({"outcomes": outcomes, "details": details, "rewritten": rewritten}, stream)
