"""A Dask cluster gets the project and each save, and hands out no result of old code."""

import socket
from importlib.util import find_spec

import pytest

# Importing it here would slow every test that searches the heap.
pytestmark = pytest.mark.skipif(not find_spec("distributed"), reason="it needs distributed")

FILES = {
    "job/__init__.py": "",
    "job/there.py": "def extra(): return 1\n",
    "job/steps.py": """
        import os, dask

        def score(n):
            return n + 1

        @dask.delayed(pure=True)
        def lazily(n):
            return score(n)

        def extra():
            from job import there
            return there.extra()

        class Tally:
            total = 0
            def add(self, n):
                self.total += n
                return self.total

        # more
    """,
    "main.py": """
        import sys, rewire
        from distributed import Client, LocalCluster
        from job import steps

        def result(future):
            held.append(future)
            return future.result(30)

        def everywhere(function, *args):
            return sorted(client.run(function, *args).values())

        def once_it_has_switched(expected):
            while steps.score(1) != expected:
                pass
            return result(client.submit(steps.score, 1)), tally.add(0).result()

        if __name__ == "__main__":
            held, options = [], {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
            client = Client(sys.argv[1] if sys.argv[1:] else LocalCluster(**options))
            for line in sys.stdin:
                print("=", repr(eval(line)), flush=True)
    """,
}
ON_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Cluster:
    """A scheduler and workers, each in a folder of its own, with no copy of the project."""

    def __init__(self, project):
        self._project = project
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.address = f"tcp://127.0.0.1:{port}"
        self._start("scheduler", "scheduler", "--port", port).error_line("Scheduler at")

    def _start(self, folder, kind, *options):
        (self._project.root.parent / folder).mkdir(exist_ok=True)
        command = "-m", f"distributed.cli.dask_{kind}", *ON_LOOPBACK, *options
        return self._project.python(*command, cwd=f"../{folder}")

    def hire(self, folder, *options):
        """Start a worker, and return its address."""
        worker = self._start(folder, "worker", self.address, "--nthreads", "1", *options)
        address = worker.error_line("Start worker at").split()[-1]
        worker.error_line("Registered to")
        return address


@pytest.fixture
def cluster(project):
    project.write(FILES)
    return Cluster(project)


def save(project, program, old, new, file="job/steps.py"):
    project.edit(file, old, new)
    reload = program.reloaded()
    assert reload["landed"], reload
    return reload["notes"]


def test_a_cluster_follows_and_keeps_its_state(project, cluster):
    cluster.hire("first", "--no-nanny")
    program = project.start("--cluster", "main.py", cluster.address)
    program.ask("globals().update(tally=result(client.submit(steps.Tally, actor=True)))")
    calls = "result(client.submit(steps.score, 1)), result(client.compute(steps.lazily(1)))"
    assert program.ask(f"{calls}, tally.add(5).result()") == "(2, 2, 5)"

    program.send("once_it_has_switched(11)")
    project.write(
        {
            "job/steps.py": FILES["job/steps.py"]
            .replace("n + 1", "n + 10")
            .replace("+= n", "+= n + 1")
        }
    )
    assert program.line("= ") == "= (11, 6)"
    assert program.reloaded()["notes"] == []
    assert program.ask(calls) == "(11, 11)"

    key = program.ask("client.submit(steps.score, 1).key")
    assert save(project, program, "# more", "# a comment\n# more") == []
    assert program.ask("client.submit(steps.score, 1).key") == key

    assert program.ask("result(client.submit(steps.extra))") == "1"
    assert save(project, program, "1", "2", "job/there.py") == []
    assert program.ask("result(client.submit(steps.extra))") == "2"
    project.write({"space/new.py": "WORD = 'new'\n"})
    assert (
        save(project, program, "# more", "from space.new import WORD\ndef word(): return WORD")
        == []
    )
    assert program.ask("result(client.submit(steps.word))") == "'new'"

    # A worker that joins now must get the last good source, which is on no disk.
    project.edit("job/there.py", "2", "(")
    assert program.reloaded()["failure"]["kind"] == "syntax"
    cluster.hire("second", "--no-nanny")
    assert (
        program.ask("everywhere(steps.extra), everywhere(steps.score, 1)") == "([2, 2], [11, 11])"
    )
    assert save(project, program, "return (", "return 3", "job/there.py") == []
    assert program.ask("everywhere(steps.extra)") == "[3, 3]"
    assert not [event for event in program.events if event["event"] != "reload"]

    assert program.finish() == 0
    project.edit("job/steps.py", "n + 10", "n + 20")
    again = project.start("--cluster", "main.py", cluster.address)
    assert again.ask("everywhere(steps.score, 1)") == "[21, 21]"


def test_the_log_names_the_workers_that_do_not_follow(project, cluster):
    project.write({"../old/job/__init__.py": "", "../old/job/steps.py": "def score(n): return 0"})
    project.write({"../bare/rewire/__init__.py": "raise RuntimeError('not installed')"})
    picky = cluster.hire("picky", "--no-nanny")
    old = cluster.hire("old", "--no-nanny", "--preload", "job.steps")
    program = project.start("--cluster", "main.py", cluster.address)
    assert program.event("had imported its own `job.steps`")["name"] == f"worker {old}"
    bare = cluster.hire("bare", "--no-nanny")
    assert program.event("not installed")["name"] == f"worker {bare}"
    score = f"result(client.submit(steps.score, 1, workers=[{picky!r}]))"
    assert program.ask(score) == "2"

    failing = "n + 2\nassert not os.getcwd().endswith('picky')"
    notes = {note["name"]: note for note in save(project, program, "n + 1", failing)}
    assert notes.keys() == {f"worker {each}" for each in (picky, old, bare)}
    assert "AssertionError" in notes[f"worker {picky}"]["reason"]
    assert program.ask(score) == "2"
    assert len(save(project, program, "assert not", "# assert not")) == 2
    assert program.ask(score) == "3"


def test_a_local_cluster_needs_no_option_and_a_fixed_key_is_named(project):
    project.write(FILES)
    program = project.start("main.py")
    calls = "result(client.submit(steps.score, 1)), result(client.submit(steps.score, 1, key='k'))"
    assert program.ask(calls) == "(2, 2)"
    key = program.ask("client.submit(abs, 1).key")
    assert save(project, program, "n + 1", "n + 2") == []
    assert program.ask(calls) == "(3, 2)"
    assert program.ask("client.submit(abs, 1).key") == key
    assert "held for 'k'" in program.event(lambda event: event["event"] == "notice")["text"]


def test_an_asynchronous_client_may_reload_in_its_own_loop(project, cluster):
    main = """
        import asyncio, pathlib, sys, rewire
        from distributed import Client

        rewire.watch(automatic=False, cluster=True)
        from job import steps

        async def main():
            async with Client(sys.argv[1], asynchronous=True) as client:
                before = client.submit(steps.score, 1)
                print(await before)
                file = pathlib.Path(steps.__file__)
                file.write_text(file.read_text().replace("n + 1", "n + 2"))
                rewire.reload()
                print(await client.submit(steps.score, 1))

        asyncio.run(main())
    """
    project.write({"main.py": main})
    cluster.hire("first", "--no-nanny")
    program = project.python("main.py", cluster.address)
    assert (program.finish(), program.stdout) == (0, ["2", "3"]), program.transcript


def test_without_the_option_the_log_mentions_it(project, cluster):
    program = project.start("main.py", cluster.address)
    assert program.ask("client.status") == "'running'"
    project.edit("job/steps.py", "n + 1", "n + 2")
    assert cluster.address in program.event("only with --cluster")["text"]
