"""Calls that take new code at their next statement, and the tracebacks of those that cannot."""

import asyncio
import gc
import io
import pdb
import sys
import threading
import traceback

import pytest


@pytest.fixture(autouse=True)
def without_collections():
    """On 3.11 a frame that rewire kept in a cycle would hold up its caller's switch."""
    gc.disable()
    yield
    gc.enable()


def once(live, *replacements):
    """Make a function for the program to call, which saves an edit the first time."""
    due = [True]

    def save(*_):
        if due and due.pop():
            for replacement in replacements:
                live.replace(*replacement)
            live.reload()
        return "value"

    return save


@pytest.mark.parametrize(
    ("body", "old", "new"),
    [
        ("save()", "save()", "save()\n    log.append('new')"),
        ("save()", "save()", "model = save()\n    log.append(model and 'new')"),
        ("if log:\n        save()\n    pass", "save()", "save()\n        log.append('new')"),
        ("with open(__file__):\n        save()", "save()", "save()\n    log.append('new')"),
        ("log[0], _ = 0, save()\n    log.append('old')", "'old'", "'new'"),
        ("if save():\n        log.append('old')", "'old'", "'new'"),
        ("save()\n    log.append('old')\n    log.append('new')", "log.append('old')\n    ", ""),
        (
            "save()\n    log.append('new')",
            "log.append('new')",
            "if log:\n        log.append('new')",
        ),
        (
            "try:\n        1 / 0\n    except:\n        save()\n        log.append('old')",
            "old",
            "new",
        ),
        (
            "try:\n        return\n    finally:\n        save()\n        log.append('old')",
            "old",
            "new",
        ),
    ],
)
def test_rest_of_the_call_is_new_code(live, notes, body, old, new):
    lib, log = live.load(f"def run(save, log):\n    log.append(0)\n    {body}\n"), []
    lib.run(once(live, (f"{old}\n", f"{new}\n") if old == "save()" else (old, new)), log)
    assert log == [0, "new"] and not notes


def test_thread_that_waits_in_c_code_takes_the_edit_and_is_not_left_traced(live):
    lib = live.load("""
        import sys
        def inner(arrived, lock, log):
            arrived.set()
            lock.acquire()
            log.append("old")
        def run(*args):
            inner(*args)
            args[2].append(("old", sys.gettrace()))
    """)
    arrived, lock, log = threading.Event(), threading.Lock(), []
    lock.acquire()
    thread = threading.Thread(target=lib.run, args=(arrived, lock, log))
    thread.start()
    arrived.wait()
    live.replace("old", "new")
    live.edit("old", "new")
    lock.release()
    thread.join()
    assert log == ["new", ("new", None)]


def test_waiting_task_takes_the_edit_and_passed_statements_are_named(live):
    lib = live.load("""
        async def run(wake, log):
            log.append("first")
            await wake.wait()
            log.append("old")
    """)

    async def go():
        task = asyncio.create_task(lib.run(wake := asyncio.Event(), log := []))
        await asyncio.sleep(0)
        live.replace("first", "second")
        notes = live.edit("old", "new").notes
        wake.set()
        await task
        return log, [note.code for note in notes]

    assert asyncio.run(go()) == (["first", "new"], ["passed-statement"])


def test_statement_that_moves_down_does_not_run_twice(live):
    lib = live.load(
        "def run(save, log):\n    log.append(save())\n    log.append(2)\n    log.append(3)"
    )
    swapped = "log.append(2)\n    log.append(3)\n    log.append(save())"
    lib.run(
        once(live, ("log.append(save())\n    log.append(2)\n    log.append(3)", swapped)), log := []
    )
    assert log == ["value", 2, 3]


def test_release_without_its_acquire_waits_for_the_next_pass(live):
    lib = live.load("def run(save, lock):\n    for n in range(2):\n        save()\n    return n")
    edit = once(live, ("save()", "lock.acquire()\n        save()\n        lock.release()"))
    assert lib.run(edit, threading.Lock()) == 1


@pytest.mark.parametrize("at", range(3))
@pytest.mark.parametrize("name", ["first", "second", "third"])
def test_statements_that_move_into_a_helper_each_run_once(live, at, name):
    lines = [f"{each}(log)" for each in ("first", "second", "third")]
    body = "\n        ".join(lines)
    lib = live.load(f"def run(log):\n    for _ in 'ab':\n        {body}\n")
    helper = f"def {name}_and_more(log): {'; '.join(lines)}\ndef run"
    save = once(live, (body, f"{name}_and_more(log)"), ("def run", helper))
    lib.first, lib.second, lib.third = (
        lambda log, n=n: log.append(n) or (n == at and save()) for n in range(3)
    )
    lib.run(log := [])
    assert log == [0, 1, 2] * 2


def test_lock_that_the_edit_drops_is_still_released(live):
    lib = live.load("""
        def run(save, lock, log):
            for n in range(2):
                lock.acquire()
                save()
                log.append(n)
                lock.release()
    """)
    edit = once(live, ("lock.acquire()\n        ", ""), ("(n)\n        lock.release()", "(n)"))
    lib.run(edit, lock := threading.Lock(), log := [])
    assert log == [0, 1] and not lock.locked()


def test_call_that_waits_at_the_end_of_a_with_block_is_named(live):
    lib = live.load("""
        import asyncio
        async def run(wake):
            async with asyncio.TaskGroup() as group:
                group.create_task(wake.wait())
    """)

    async def go():
        task = asyncio.create_task(lib.run(wake := asyncio.Event()))
        await asyncio.sleep(0)
        notes = live.edit("wait())", "wait())\n        group.create_task(wake.wait())").notes
        wake.set()
        await task
        return [note.code for note in notes]

    assert asyncio.run(go()) == ["old-call"]


def test_pass_that_holds_an_old_result_waits_for_the_next(live):
    lib = live.load("""
        def size(): return 3
        def run(save, log):
            for n in range(2):
                found = size()
                save()
                log.append(found)
    """)
    lib.run(once(live, ("return 3", "return 3, 4"), ("(found)", "(found[1])")), log := [])
    assert log == [3, 4]


def test_passed_edit_is_remembered_over_several_saves(live, notes):
    lib = live.load("""
        import argparse
        def run(save, log):
            parser = argparse.ArgumentParser()
            args = parser.parse_args([])
            for n in range(3):
                log.append(n)
                save[n]()
    """)
    option = once(live, ("    args =", "    parser.add_argument('--wd')\n    args ="))
    lib.run([option, once(live, ("append(n)", "append(args.wd)")), print], log := [])
    assert log == [0, 1, 2] and [note.code for note in notes] == ["passed-statement", "old-call"]


def test_initial_values_follow_unless_the_call_has_changed_them(live, notes):
    lib = live.load("""
        GAIN = 1
        def run(save):
            speed = 5
            step = speed * 2
            gain = GAIN
            lives = 3
            for n in range(2):
                lives -= 1
                save()
            return speed, step, gain, lives
    """)
    edit = once(live, ("= 5", "= 9"), ("= 3", "= 7"), ("GAIN = 1", "GAIN = 4"))
    assert lib.run(edit) == (9, 18, 4, 1) and [note.name for note in notes] == ["lives = 7"]


def test_attribute_that_is_new_above_the_loop_is_set(live, notes):
    lib = live.load(
        "class A:\n    def run(self, save):\n        for n in (1, 2):\n            save()"
    )
    edit = once(live, ("for n", "self.sum = 0\n        for n"), ("save()", "save(); self.sum += n"))
    (instance := lib.A()).run(edit)
    assert instance.sum == 3 and not notes


@pytest.mark.parametrize(
    ("old", "new", "seen"),
    [
        ("N = 3", "N = 5", 5),
        ("more = 0", "more = 1", 4),
        ("N + more", "2", 2),
        ("N + more", "0", 1),
    ],
)
def test_new_end_of_a_range_is_applied(live, notes, old, new, seen):
    lib = live.load("""
        N = 3
        def run(save):
            more = 0
            for n in range(N + more):
                save()
            return n
    """)
    assert lib.run(once(live, (old, new))) + 1 == seen and not notes


def test_bound_from_another_module_is_named(live, notes):
    live.load("N = 3", "config")
    lib = live.load("import config\ndef run(save):\n    for n in range(config.N):\n        save()")
    lib.run(once(live, ("3", "5", "config.py")))
    assert [note.code for note in notes] == ["kept-iterator"]


@pytest.mark.parametrize("is_edited", [False, True])
def test_traceback_shows_the_lines_that_ran_once_each(live, is_edited):
    lib = live.load("""
        # top
        def inner(save):
            save()
            raise KeyError
        def run(save):
            return inner(save) + 1
    """)
    edits = [("# top", "A = 1\nB = 2"), *[("+ 1", "+ 2")] * is_edited]
    with pytest.raises(KeyError) as caught:
        lib.run(once(live, *edits))
    entries = [(f.name, f.lineno, f.line) for f in traceback.extract_tb(caught.tb)[1:]]
    outer = ("run", 6 if is_edited else 7, "return inner(save) + 1")
    assert entries == [outer, ("inner", 5, "raise KeyError")]
    assert "^" not in "".join(traceback.format_exception(caught.value)[2:])


def test_next_in_pdb_goes_line_by_line_after_a_save(live):
    lib = live.load("""
        def run(debugger, log):
            debugger.set_trace()
            for n in range(2):
                log.append(1)
                log.append(n)
            return log
    """)
    save, lines = once(live, ("append(n)", "append(-n)")), []

    class Keys:
        def readline(self):
            lines.append(debugger.curframe.f_lineno)
            if lines[-1] == 4:
                save()
            return "c\n" if lines[-1] == 6 else "n\n"

    debugger = pdb.Pdb(stdin=Keys(), stdout=io.StringIO(), nosigint=True, readrc=False)
    assert lib.run(debugger, []) == [1, 0, 1, -1] and sys.gettrace() is None
    assert lines[lines.index(3) :] == [3, 4, 5, 3, 4, 5, 3, 6]


def test_top_level_that_has_switched_is_still_recorded(live, notes):
    probe = live.load("", "probe")
    probe.save, probe.log = once(live, ("# top", "# moved\n")), []
    lib = live.load("""
        import probe  # top
        probe.save()
        def size(): return [1]
        if probe.log.append("tested"):
            mode = "never"
        else:
            mode = "old"
        rows = size()
    """)
    live.replace("[1]", "[2]")
    live.edit('"old"', '"new"')
    assert (lib.mode, probe.log) == ("new", ["tested"])
    assert lib.rows == [2] or [note.name for note in notes] == ["rows"]
