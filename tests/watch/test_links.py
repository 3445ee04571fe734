"""A module follows its name when a link on the way to its file is replaced."""

import os
import shutil
import sys

import pytest
from harness import ASK

import rewire

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links")


def returning(value):
    return f"def f(): return {value}\n"


def point(link, target):
    """Do as `ln -sfn` does."""
    link.with_name("next").symlink_to(target)
    link.with_name("next").replace(link)


def landed(program):
    outcome = program.reloaded()
    assert outcome["landed"], outcome
    return len(outcome["changes"])


def test_a_linked_file_is_replaced_and_pointed_elsewhere(project):
    project.write({"main.py": ASK, "a/one.py": returning(1), "b/two.py": returning(3)})
    link = project.root / "lib.py"
    link.symlink_to("a/one.py")
    program = project.start("-v", "main.py")
    program.event("listening for file events" if sys.platform == "linux" else "lib is watched")
    assert program.ask("lib.f()") == "1"

    project.write({"copy": returning(2)})
    (project.root / "copy").replace(link)  # as `sed -i` does
    assert landed(program) and program.ask("lib.f()") == "2"
    point(link, "b/two.py")
    assert landed(program) and program.ask("lib.f()") == "3"
    project.edit("a/one.py", "1", "5")
    project.edit("b/two.py", "3", "4")
    assert landed(program) and program.ask("lib.f()") == "4"
    link.unlink()
    link.symlink_to("a/one.py")
    assert landed(program) and program.ask("lib.f()") == "5"


def test_a_linked_folder_gets_another_target_as_one_batch_and_workers_follow(project):
    main = """
        import multiprocessing, os, sys
        if __name__ == "__main__":
            sys.path.insert(0, os.path.abspath("current"))
            import lib
            pool = multiprocessing.get_context("spawn").Pool(1)
            for line in sys.stdin:
                print("=", lib.f(), pool.apply(eval, ("__import__('theirs').f()",)), flush=True)
    """
    project.write({"main.py": main})
    for n in 1, 2:
        project.write({f"r{n}/lib.py": returning(n), f"r{n}/theirs.py": returning(n)})
    point(project.root / "current", "r1")
    program = project.start("main.py")
    assert program.ask("") == "1 1"
    project.edit("r1/theirs.py", "1", "0")  # once this lands, the worker's files are known
    assert landed(program) == 1

    point(project.root / "current", "r2")
    assert landed(program) == 2 and program.ask("") == "2 2"
    shutil.rmtree(project.root / "r1")
    project.edit("r2/lib.py", "2", "3")
    assert landed(program) == 1 and program.ask("") == "3 2"
    assert not any("gone" in line for line in program.stderr)


def test_a_script_does_not_leave_its_neighbours_behind(project):
    for n in 1, 2:
        project.write({f"r{n}/main.py": returning(n) + ASK, f"r{n}/lib.py": returning(n)})
    point(project.root / "current", "r1")
    program = project.start("current/main.py")
    program.ask("1")
    point(project.root / "current", "r2")
    assert "restart" in program.event("the script's link leads here now")["text"]
    project.edit("r1/lib.py", "1", "3")
    assert landed(program) and program.ask("f(), lib.f()") == "(1, 3)"


def test_a_reload_by_hand_follows_a_link_and_leaves_the_old_file_its_own_module(live):
    live.write({"one.py": returning(1), "two.py": returning(2)})
    point(live.root / "lib.py", "one.py")
    one, lib = live.load(returning(1), "one"), __import__("lib")
    point(live.root / "lib.py", "two.py")
    assert rewire.reload(lib).landed and (one.f(), lib.f()) == (1, 2)
    live.edit("1", "3", "one.py")
    assert (one.f(), lib.f()) == (3, 2)


def test_a_module_that_has_become_a_package_still_follows_its_folders_link(live, monkeypatch):
    live.write({"r1/lib.py": returning(1)})
    live.write({f"r{n}/lib/__init__.py": returning(n) for n in (2, 3)})
    point(live.root / "current", "r1")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(live.root / "current")
        lib = __import__("lib")
    for n in 2, 3:
        point(live.root / "current", f"r{n}")
        assert live.reload() and lib.f() == n
