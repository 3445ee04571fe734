"""Rescue in real processes: the default, the keys of a terminal, workers, pushes and --stay."""

import sys

import pytest
from harness import until

pexpect = pytest.importorskip("pexpect")

COUNTER = """
    import time
    def tick(count):
        count += 1
        return count
    count = 0
    try:
        while True:
            count = tick(count)
            print("count is", count, flush=True)
            time.sleep(0.02)
    finally:
        print("closed at", count)
"""
ROWS = """
    def run():
        for row in (1, 0, 2):
            print("share", 10 // row)
        print("the end", input())
    run()
"""


@pytest.fixture
def terminal(project):
    """Start `rewire run ARGS` on a pseudo-terminal."""
    started = []

    def start(*args):
        env = {k: v for k, v in (project.env | {"NO_COLOR": "1"}).items() if v is not None}
        command = ["-m", "rewire", "run", *args]
        options = {"cwd": project.root, "env": env, "encoding": "utf-8", "timeout": 40}
        started.append(pexpect.spawn(sys.executable, command, **options))
        return started[-1]

    yield start
    for child in started:
        child.close(force=True)


def status_of(child):
    child.expect(pexpect.EOF)
    child.close()
    return child.exitstatus


def paused(program):
    return program.event(lambda event: event.get("state") == "paused")


@pytest.mark.parametrize("options", [[], ["--restart"]])
def test_on_a_terminal_a_typo_pauses_and_the_count_goes_on(project, terminal, options):
    project.write({"main.py": COUNTER})
    child = terminal(*options, "main.py")
    child.expect("count is 3")
    project.edit("main.py", "+= 1", "+= stepp")
    child.expect(r"paused main.py:3: NameError(?s:.*)count = (\d+)(?s:.*)\[r\] try again")
    count = int(child.match[1])
    project.edit("main.py", "stepp", "1000")
    child.expect("resumed main.py:3: at `count \\+= 1000` in tick")
    child.expect(f"count is {count + 1000}")


@pytest.mark.parametrize("options", [[], ["--no-rescue"]])
def test_error_ends_the_program_before_any_edit_or_if_told_so(project, terminal, options):
    project.write({"main.py": COUNTER if options else ROWS})
    child = terminal(*options, "main.py")
    if options:
        child.expect("count is")
        project.edit("main.py", "+= 1", "+= stepp")
    assert status_of(child) == 1 and "paused" not in child.before and "--rescue" not in child.before


def test_without_a_terminal_the_program_dies_and_one_line_names_the_option(project):
    project.write({"main.py": COUNTER})
    program = project.rewire("run", "main.py")
    program.line("count is")
    project.edit("main.py", "+= 1", "+= stepp")
    assert program.finish() == 1
    assert ["--rescue" in line for line in program.stderr].count(True) == 1


@pytest.mark.parametrize("key", ["c", "\x03"])
def test_error_that_is_let_through_ends_the_program_as_in_python(project, terminal, key):
    project.write({"main.py": ROWS})
    plain = project.python("main.py")
    assert plain.finish() == 1
    child = terminal("--rescue", "main.py")
    child.expect("let the error through")
    child.send(key)
    assert status_of(child) == 1
    assert child.before.splitlines()[-len(plain.stderr) :] == plain.stderr


def test_keys_try_again_and_skip_a_pass_and_give_the_terminal_back(project, terminal):
    project.write({"main.py": ROWS})
    child = terminal("--rescue", "main.py")
    child.expect(r"\[s\] skip this pass")
    child.send("r")
    child.expect(r"resumed(?s:.*)\[s\] skip this pass")
    child.send("s")
    child.expect("share 5")
    assert child.getecho()
    child.sendline("typed")
    child.expect("the end typed")
    assert status_of(child) == 0


def test_pdb_opens_in_the_frame_and_what_it_assigns_stays(project, terminal):
    project.write({"main.py": ROWS})
    child = terminal("--rescue", "main.py")
    child.expect(r"\[d\] pdb")
    child.send("d")
    for command, answer in ("p row - 7", "-7"), ("!row = 10", ""), ("c", "still paused"):
        child.expect(r"\(Pdb\)")
        child.sendline(command)
        child.expect(answer)
    child.expect("let the error through")
    child.send("r")
    child.expect(r"share 1\s+share 5")


def test_ctrl_c_lets_it_through_though_the_program_has_a_handler(project, terminal):
    handler = "import signal\nsignal.signal(signal.SIGINT, lambda *_: None)\n"
    project.write({"main.py": handler + "try: 1 / 0\nfinally: print(signal.getsignal(2))"})
    child = terminal("--rescue", "main.py")
    child.expect("let the error through")
    child.sendintr()
    assert status_of(child) == 1 and "<lambda>" in child.before


def test_paused_thread_leaves_the_keys_to_the_program(project, terminal):
    main = """
        import os, threading, tty
        def fail(): 1 / 0
        tty.setcbreak(0)
        threading.Thread(target=fail, daemon=True).start()
        print("typed", os.read(0, 1))
    """
    project.write({"main.py": main})
    child = terminal("--rescue", "main.py")
    child.expect("Waiting for a save. Ctrl-C")
    child.send("c")
    assert status_of(child) == 0 and "typed b'c'" in child.before


@pytest.mark.parametrize("then", ["pass", "ask()"])
def test_paused_thread_gives_the_terminal_back_at_a_prompt_or_the_end(project, terminal, then):
    main = f"""
        import os, threading, time
        def fail(): 1 / 0
        def ask(): print("typed", input())
        threading.Thread(target=fail, daemon=True).start()
        while not os.path.exists("go"): time.sleep(0.01)
        {then}
    """
    project.write({"main.py": main})
    child = terminal("--rescue", "main.py")
    child.expect("let the error through")
    assert not child.getecho()
    project.write({"go": ""})
    until(child.getecho)
    if then != "pass":
        child.sendline("cd")
        child.expect("typed cd")


def test_ctrl_c_releases_a_paused_task(project):
    project.write({"main.py": "import asyncio\nasync def main(): 1 / 0\nasyncio.run(main())"})
    program = project.start("--rescue", "main.py")
    assert paused(program)["runner"] == "task Task-1"
    program.interrupt()
    assert program.finish() == 1 and "ZeroDivisionError: division by zero" in program.stderr


def test_json_log_has_the_pause_and_the_text_log_no_escapes(project):
    project.write({"main.py": "text = '\\x1b[2J[bold]'\nraise ValueError(text)"})
    event = paused(project.start("--rescue", "main.py"))
    assert (event["event"], event["line"], event["variables"][0]["name"]) == ("pause", 2, "text")
    program = project.rewire("run", "--rescue", "main.py")
    program.error_line("Waiting for a save")
    assert "\x1b" not in "".join(program.stderr) and "[2J[bold]" in program.stderr[0]


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_worker_pauses_and_goes_on(project, method):
    main = f"""
        import multiprocessing
        def work():
            count = 41
            print("answer", cuont + 1)
        if __name__ == "__main__":
            worker = multiprocessing.get_context("{method}").Process(target=work)
            worker.start()
            worker.join()
    """
    project.write({"main.py": main})
    program = project.start("--rescue", "main.py")
    assert paused(program)["line"] == 4
    project.edit("main.py", "cuont", "count")
    program.line("answer 42")
    assert program.finish() == 0


def test_pushed_fix_lets_it_go_on(project):
    project.write(
        {"main.py": "print('answer', 6 * sevn)", "copy/main.py": "print('answer', 6 * 7)"}
    )
    program = project.start("--rescue", "--listen", "main.py")
    paused(program)
    project.rewire("push", "--pid", program.pid, "main.py", cwd="copy")
    program.line("answer 42")


def test_retry_goes_on_in_a_generator_without_repeating_items(project):
    main = """
        import rewire
        @rewire.retry
        def items(feed):
            for n in feed:
                yield n if n < 2 else nn
        try:
            print("got", list(items(iter(range(4)))))
        except NameError:
            print("lost")
        1 / 0
    """
    project.write({"main.py": main})
    program = project.start("main.py")
    paused(program)
    project.edit("main.py", "nn", "-n")
    program.line("got [0, 1, -2, -3]")
    assert program.finish() == 1


def test_retry_uses_a_fix_that_was_saved_before_the_failure(project):
    main = "import rewire\n@rewire.retry\ndef ask():\n    return print('ready') or input() + 1\n"
    project.write({"main.py": main + "print('got', ask())"})
    program = project.start("main.py")
    program.line("ready")
    project.edit("main.py", "input() + 1", "2")
    program.reloaded()
    program.send("x")
    program.line("got 2")


NOTEBOOK = """
    import sys
    def load():
        print("loading")
        return [1, 2, 3]
    def scaled(n): return n * factor
    if __name__ == "__main__":
        rows = load()
        factor = 2
        total = 0
        for row in rows:
            total += scaled(row)
        print("total", total)
        print("rows", len(rows))
        sys.exit(3)
"""


def test_stay_runs_edited_lines_and_those_that_depend_on_them(project):
    project.write({"main.py": NOTEBOOK})
    program = project.start("--stay", "main.py")
    program.event("stays")
    for old, new, shown in [
        ("factor = 2", "factor = 10", "total 60"),
        ("n * factor", "n + factor", "total 36"),
        ("len(rows))", "len(rows), mx(rows))\n    print('last')", None),
        ("mx(", "max(", "last"),
    ]:
        project.edit("main.py", old, new)
        program.line(shown) if shown else program.event("NameError")
    project.edit("main.py", "import sys", "import sys  # runs nothing")
    program.event(lambda event: event.get("changes") == [])
    program.interrupt()
    assert program.finish() == 3
    later = ["total 60", "total 36", "rows 3 3", "last"]
    assert program.stdout == ["loading", "total 12", "rows 3", *later]
    assert not any(event.get("notes") for event in program.events)
