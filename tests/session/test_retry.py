import os

import pytest

import rewire

PLAIN = """
    import rewire
    @rewire.retry
    def step(data):
        return dtaa + 1
    print("loading")
    print("result", step(41))
"""
ASYNC = """
    import asyncio, rewire
    @rewire.retry
    async def step(data):
        return dtaa + 1
    async def main():
        asyncio.get_running_loop().call_later(0.05, print, "the loop goes on")
        print("result", await step(41))
    print("loading")
    asyncio.run(main())
"""
UNMARKED = """
    class Job:
        @staticmethod
        def step(data):
            return dtaa + 1
    print("loading")
    print("result", Job.step(41))
"""


@pytest.mark.parametrize(
    ("source", "options"),
    [(PLAIN, []), (ASYNC, []), (UNMARKED, ["--retry", "main:Job.step"])],
    ids=["plain", "async", "option"],
)
def test_a_failed_call_runs_again_after_a_save_that_lands(project, source, options):
    project.write({"main.py": source})
    program = project.start(*options, "main.py")
    notice = program.event("Save a fix")
    assert "return dtaa + 1" in notice["traceback"] and "retry.py" not in notice["traceback"]
    if source is ASYNC:
        program.line("the loop goes on")
    project.edit("main.py", "dtaa", "(")
    assert not program.reloaded()["landed"]
    project.edit("main.py", "return ( +", "return data +")
    assert program.line("result") == "result 42"
    assert program.finish() == 0
    assert program.stdout.count("loading") == 1
    assert sum("Save a fix" in line for line in program.stderr) == 1


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("source", [PLAIN, ASYNC], ids=["plain", "async"])
def test_ctrl_c_lets_the_error_through(project, source):
    project.write({"main.py": source})
    program = project.start("main.py")
    program.event("Save a fix")
    program.interrupt()
    assert program.finish() == 1
    assert program.stderr[-1].startswith("NameError")


def test_a_name_that_matches_nothing_is_reported(project):
    project.write({"main.py": "import lib", "lib.py": "x = 1"})
    program = project.start("--retry", "lib:absent", "--retry", "absent:f", "main.py")
    program.event("--retry lib:absent had no effect")
    program.event("--retry absent:f had no effect")


def test_without_a_watcher_the_decorator_does_nothing():
    def fail(argument):
        raise KeyError(argument)

    with pytest.raises(KeyError, match="given") as caught:
        rewire.retry(fail)("given")
    assert [entry.name for entry in caught.traceback[1:]] == ["fail"]
