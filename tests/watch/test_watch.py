"""The watcher against real files, with each source of events and with none."""

import errno
import os
import queue
import shutil
import subprocess
import sys
import threading
import time

import pytest
from harness import PATIENCE, until

from rewire._watch import Watcher, files, watch_loop
from rewire._watch.burst import LONGEST_WAIT, Burst
from rewire._watch.file_events import POLLED, SAVED, WRITING, EventSource
from rewire._watch.observer import MOST_TREES, ObserverEvents, covering_trees

OLD, NEW = b"x = 1\ny = 1\n", b"x = 2\ny = 2\n"
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs inotify and /proc")


class Deaf(EventSource):
    """A mount that accepts watches and never sends an event."""

    live = True


def exhausted(wakeup):
    raise OSError(errno.EMFILE, "no inotify instance is left")


SOURCES = {"observer": ObserverEvents, "deaf": Deaf, "exhausted": exhausted}


class Rig:
    def __init__(self, root, **settings):
        self.root = root.resolve()
        self.batches = queue.SimpleQueue()
        self.notices = []
        self.on_batch = self.batches.put
        self.polls = "poll" in settings
        self.watcher = Watcher(lambda batch: self.on_batch(batch), self.notices.append, **settings)

    def add(self, name):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(OLD)
        self.watcher.add(str(path), lambda: OLD)
        return path

    def start(self):
        self.watcher.start()
        if not self.polls:
            until(lambda: self.notices)

    def next(self):
        batch = self.batches.get(timeout=PATIENCE)
        return {os.path.relpath(path, self.root): content for path, content in batch.items()}

    def notice(self, text):
        return until(lambda: next((each for each in self.notices if text in each.text), None))


@pytest.fixture
def make_rig(tmp_path, monkeypatch):
    rigs = []

    def make(source="native", **settings):
        if source == "poll":
            settings["poll"] = 0.02
        elif source != "native":
            monkeypatch.setattr(watch_loop, "_open_events", SOURCES[source])
        rigs.append(Rig(tmp_path, **settings))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.watcher.stop()


@pytest.fixture
def rig(make_rig):
    return make_rig()


def by_rename(path, content):
    path.with_suffix(".tmp").write_bytes(content)
    path.with_suffix(".tmp").replace(path)


def with_backup(path, content):
    path.replace(f"{path}~")
    path.write_bytes(content)
    os.remove(f"{path}~")


def backdated(path, content):
    before = path.stat()
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def in_a_new_folder(path, content):
    shutil.rmtree(path.parent)
    path.parent.mkdir()
    path.write_bytes(content)


def by_swapping_the_grandparent(path, content):
    top = path.parent.parent
    fresh = top.with_name("fresh")
    shutil.copytree(top, fresh)
    (fresh / path.relative_to(top)).write_bytes(content)
    top.rename(top.with_name(f"old{time.monotonic_ns()}"))
    fresh.rename(top)


@pytest.mark.parametrize("source", ["native", "observer", "deaf", "exhausted", "poll"])
def test_every_way_of_saving_lands(make_rig, source):
    rig = make_rig(source)
    path = rig.add("top/pkg/a.py")
    rig.start()
    write = type(path).write_bytes
    ways = [write, by_rename, with_backup, backdated, in_a_new_folder, write]
    for number, save in enumerate([*ways, by_swapping_the_grandparent, write], start=2):
        content = OLD.replace(b"1", b"%d" % number)
        save(path, content)
        assert rig.next() == {os.path.join("top", "pkg", "a.py"): content}, save
    assert all(notice.level != "error" for notice in rig.notices)


def test_content_is_delivered_byte_for_byte(rig):
    path = rig.add("a.py")
    rig.start()
    for content in b"\xef\xbb\xbfx = 1\r\ny = 1\r\n", b"# coding: latin-1\nx = '\xe9'\n":
        path.write_bytes(content)
        assert rig.next() == {"a.py": content}


def test_only_changed_content_counts(rig):
    same, other = rig.add("same.py"), rig.add("other.py")
    rig.start()
    same.write_bytes(OLD)
    other.write_bytes(NEW)
    assert rig.next() == {"other.py": NEW}
    other.write_bytes(OLD)
    assert rig.next() == {"other.py": OLD}


def test_saves_made_before_watching_are_not_missed(rig):
    rig.add("early.py").write_bytes(NEW)
    rig.start()
    assert rig.next() == {"early.py": NEW}
    (rig.root / "late.py").write_bytes(NEW)
    rig.watcher.add(str(rig.root / "late.py"), lambda: OLD)
    assert rig.next() == {"late.py": NEW}


def test_a_second_module_that_compiled_an_older_version_catches_up(rig):
    path = rig.add("a.py")
    rig.start()
    path.write_bytes(NEW)
    assert rig.next() == {"a.py": NEW}
    rig.watcher.add(str(path), lambda: OLD)
    assert rig.next() == {"a.py": NEW}


@pytest.mark.parametrize("source", ["native", "poll"])
@pytest.mark.parametrize(("cut", "closed"), [(0, True), (0, False), (6, False), (8, True)])
def test_a_slow_save_never_lands_in_part(make_rig, source, cut, closed):
    rig = make_rig(source)
    path = rig.add("a.py")
    rig.start()
    with open(path, "wb", buffering=0) as first:
        first.write(NEW[:cut])
        if closed:
            first.close()
        time.sleep(0.3)  # the slow writer
        with open(path, "ab") as second:
            second.write(NEW[cut:])
    assert rig.next() == {"a.py": NEW}


def test_a_file_that_stays_empty_lands(rig):
    path = rig.add("a.py")
    rig.start()
    path.write_bytes(b"")
    assert rig.next() == {"a.py": b""}


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
@pytest.mark.parametrize("source", ["native", "deaf"])
def test_a_checkout_of_200_files_is_one_batch(make_rig, source):
    rig = make_rig(source)
    paths = [rig.add(f"p{n % 20}/m{n}.py") for n in range(200)]

    def git(*args):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        subprocess.run(["git", *identity, *args], cwd=rig.root, check=True, capture_output=True)

    git("init")
    for content in NEW, OLD:
        for path in paths:
            path.write_bytes(content)
        git("add", ".")
        git("commit", "-m", "version")
    rig.start()
    git("checkout", "HEAD~")
    assert list(rig.next().values()) == [NEW] * 200


@pytest.mark.parametrize("linked", [False, True])
def test_a_stall_under_the_git_lock_does_not_split_a_batch(rig, linked):
    first, second = rig.add("pkg/a.py"), rig.add("b.py")
    lock = rig.root / ("elsewhere" if linked else ".git") / "index.lock"
    lock.parent.mkdir()
    if linked:
        (rig.root / ".git").write_text("gitdir: elsewhere\n")
    rig.start()
    lock.touch()
    first.write_bytes(NEW)
    time.sleep(0.3)  # the stall
    second.write_bytes(NEW)
    lock.unlink()
    assert len(rig.next()) == 2


def test_a_log_beside_the_sources_holds_nothing_back(rig, monkeypatch):
    monkeypatch.setattr("rewire._watch.burst.LONGEST_WAIT", 2 * PATIENCE)
    path = rig.add("a.py")
    with open(rig.root / "a.py.log", "wb", buffering=0) as log:
        rig.start()
        path.write_bytes(NEW)
        until(lambda: log.write(b"line\n") and not rig.batches.empty())
    assert rig.next() == {"a.py": NEW}


def test_a_deleted_file_is_reported_and_followed_when_it_returns(rig):
    path = rig.add("a.py")
    rig.start()
    path.unlink()
    assert rig.notice("keeps running").file == str(path)
    path.write_bytes(NEW)
    assert rig.next() == {"a.py": NEW}


def test_polling_takes_over_after_a_save_that_no_event_announced(make_rig):
    rig = make_rig("deaf")
    path = rig.add("a.py")
    rig.start()
    for content in NEW, OLD:
        path.write_bytes(content)
        assert rig.next() == {"a.py": content}
    assert rig.notice("polling").level == "detail"


def test_an_edit_lands_though_time_stamps_never_change(make_rig, monkeypatch):
    monkeypatch.setattr(files, "_signature", lambda status: 1)
    rig = make_rig("poll")
    for name in "a.py", "b.py":
        rig.add(name)
    rig.start()
    for name in "a.py", "b.py":
        (rig.root / name).write_bytes(NEW)
        assert rig.next() == {name: NEW}


def test_a_listener_that_raises_is_reported_and_watching_goes_on(rig):
    path = rig.add("a.py")
    rig.on_batch = lambda batch: sys.exit("oops")
    rig.start()
    path.write_bytes(NEW)
    assert "SystemExit: oops" in rig.notice("failed").traceback
    rig.on_batch = rig.batches.put
    path.write_bytes(OLD)
    assert rig.next() == {"a.py": OLD}


@pytest.mark.parametrize("source", ["native", "observer"])
def test_a_save_during_a_pause_lands_after_it(make_rig, source):
    rig = make_rig(source)
    path = rig.add("a.py")
    rig.start()
    rig.watcher.pause()
    path.write_bytes(NEW)
    rig.watcher.resume()
    assert rig.next() == {"a.py": NEW}


def test_pausing_from_a_batch_and_beside_a_blocked_one(rig, monkeypatch):
    monkeypatch.setattr("rewire._watch.watcher.PAUSE_TIMEOUT", 0.3)
    path = rig.add("a.py")
    release = threading.Event()

    def on_batch(batch):
        rig.watcher.pause()
        rig.watcher.resume()
        rig.batches.put(batch)
        release.wait(PATIENCE)

    rig.on_batch = on_batch
    rig.start()
    path.write_bytes(NEW)
    assert rig.next() == {"a.py": NEW}
    rig.watcher.pause()
    path.write_bytes(OLD)
    rig.watcher.resume()
    release.set()
    assert rig.next() == {"a.py": OLD}


def test_the_switch_interval_is_put_back(rig):
    before = sys.getswitchinterval()
    path = rig.add("a.py")
    rig.start()
    path.write_bytes(NEW)
    rig.next()
    assert until(lambda: sys.getswitchinterval() == before)


def test_resources_follow_a_glob_into_new_folders_but_not_into_environments(rig):
    calls = queue.SimpleQueue()
    for name in "conf", "env", "node_modules":
        (rig.root / name).mkdir()
    (rig.root / "env/pyvenv.cfg").touch()
    (rig.root / "conf/old.toml").write_bytes(OLD)
    remove = rig.watcher.add_resource(rig.root / "**/*.toml", calls.put)
    rig.start()
    for name in "env/a.toml", "node_modules/a.toml", "conf/a.txt", "conf/.a.toml":
        (rig.root / name).write_bytes(NEW)
    for name in "conf/old.toml", "new.toml", "deep/er/new.toml":
        (rig.root / name).parent.mkdir(parents=True, exist_ok=True)
        (rig.root / name).write_bytes(NEW)
        assert calls.get(timeout=PATIENCE) == str(rig.root / name)
    remove()
    rig.watcher.add_resource(rig.root / "new.toml", lambda path: calls.put("second"))
    (rig.root / "new.toml").write_bytes(OLD)
    assert calls.get(timeout=PATIENCE) == "second"


def test_a_relative_resource_is_fixed_when_it_is_added(rig, monkeypatch):
    folder = rig.root / "odd[name]"
    folder.mkdir()
    monkeypatch.chdir(folder)
    rig.watcher.add_resource("later.ini", lambda path: 1 / 0)
    monkeypatch.chdir(rig.root)
    rig.start()
    (folder / "later.ini").write_bytes(NEW)
    assert "ZeroDivisionError" in rig.notice(str(folder / "later.ini")).traceback


def test_the_quiet_period_grows_with_the_burst_and_the_load():
    burst = Burst(None)
    burst.note("0", SAVED, 0.0)
    assert burst.deadline() < 0.015 < burst.deadline(load=3)
    for number in range(100):
        burst.note(str(number), SAVED, 0.0)
    assert 0.2 < burst.deadline() < 0.5


def test_a_chosen_quiet_period_is_exact():
    burst = Burst(20.0)
    burst.note("a", SAVED, 1.0)
    assert burst.deadline(load=3) == 21.0


def test_an_open_file_holds_a_burst_but_not_for_ever():
    burst = Burst(None)
    burst.note("a", WRITING, 0.0)
    burst.note("a", POLLED, 0.0)
    assert burst.deadline() > 1
    burst.note("a", WRITING, LONGEST_WAIT)
    assert burst.deadline() == LONGEST_WAIT


def test_many_folders_share_a_few_trees(tmp_path):
    folders = {str(tmp_path / "src" / f"p{n}") for n in range(MOST_TREES + 1)}
    assert covering_trees(folders) == {str(tmp_path / "src")}
    assert covering_trees({str(tmp_path), str(tmp_path / "a")}) == {str(tmp_path)}


PROGRAM = """\
import os, queue, sys, threading, warnings
from rewire._watch import Watcher
events = queue.SimpleQueue()
watcher = Watcher(events.put, events.put, poll=None, quiet_period=None)
watcher.add(os.path.abspath("a.py"), lambda: b"1\\n")
descriptors = len(os.listdir("/proc/self/fd"))
watcher.start()
assert "events" in events.get().text

def save(content):
    with open("a.py", "wb") as file:
        file.write(content)
    while type(batch := events.get()) is not dict or [*batch.values()] != [content]:
        pass
"""


@linux
def test_a_fork_meets_no_thread_and_both_sides_go_on_watching(project):
    project.write({"a.py": "1\n"})
    program = project.python("-c", PROGRAM + """
assert threading.enumerate() == [threading.main_thread()]
warnings.simplefilter("always")
for content in b"2\\n", b"3\\n":
    watcher.pause()
    assert len(os.listdir("/proc/self/task")) == 1
    if not (child := os.fork()):
        assert len(os.listdir("/proc/self/fd")) == descriptors
        watcher.resume()
        save(content)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
    watcher.resume()
    save(content)
watcher.stop()
assert len(os.listdir("/proc/self/fd")) == descriptors
""")  # fmt: skip
    assert (program.finish(), program.stderr) == (0, [])


@linux
def test_descriptors_that_the_program_closed_and_reused_are_left_alone(project):
    project.write({"a.py": "1\n", "data": "precious"})
    program = project.python("-c", PROGRAM + """
watcher.pause()
os.closerange(3, 100)
mine = [open("data", "r+") for _ in range(8)]
watcher.resume()
save(b"2\\n")
watcher.stop()
assert [file.read() for file in mine] == ["precious"] * 8
""")  # fmt: skip
    assert (program.finish(), program.stderr) == (0, [])


def test_starting_imports_nothing_heavy(project):
    program = project.python("-S", "-c", """
import sys, threading
before = set(sys.modules)
import rewire._log, rewire._watch
watcher = rewire._watch.Watcher(print, rewire._log.make_log(verbosity=0, format="text"))
watcher.start()
print(*set(sys.modules) - before)
""")  # fmt: skip
    heavy = {"typing", "dataclasses", "re", "pathlib", "rewire._model.events", "watchdog", "rich"}
    assert heavy.isdisjoint(program.line().split())
