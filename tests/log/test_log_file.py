import json

from harness import ASK, until


def test_log_goes_to_the_end_of_the_file_and_not_to_the_terminal(project):
    project.write({"main.py": ASK, "lib.py": "N = 1", "out.log": "earlier\n"})
    program = project.start("--log-file", "out.log", "main.py")
    assert program.ask("lib.N") == "1"
    project.edit("lib.py", "1", "2")
    until(lambda: "reload" in (project.root / "out.log").read_text())
    earlier, line = (project.root / "out.log").read_text().splitlines()
    assert (earlier, json.loads(line)["landed"]) == ("earlier", True)
    assert program.finish() == 0 and program.stderr == []


def test_log_falls_back_to_standard_error_once_its_folder_is_gone(project):
    project.write({"main.py": ASK, "lib.py": "N = 1", "logs/out.log": ""})
    program = project.start("--log-file", "logs/out.log", "main.py")
    assert program.ask("lib.N") == "1"
    (project.root / "logs/out.log").unlink()
    (project.root / "logs").rmdir()
    project.edit("lib.py", "1", "2")
    assert program.reloaded()["landed"]


def test_file_that_cannot_be_written_stops_the_start(project):
    project.write({"main.py": "print('ran')"})
    for options in [], ["--restart"]:
        program = project.start(*options, "--log-file", "missing/out.log", "main.py")
        assert program.finish() == 2 and program.stdout == []
        assert "cannot write the log to" in program.stderr[-1]


def test_plugin_that_fails_to_show_the_log_loses_no_entry(project):
    plugin = """
        import rewire
        class Shows(rewire.Plugin):
            def activate(self, host):
                host.wrap_log(lambda write, text, level: 1 / 0)
    """
    project.write({"main.py": ASK, "lib.py": "N = 1", "shows.py": plugin})
    program = project.start("--plugin", "shows", "main.py")
    assert program.ask("lib.N") == "1"
    project.edit("lib.py", "1", "2")
    assert program.reloaded()["landed"]
    program.event("Shows raised ZeroDivisionError")
