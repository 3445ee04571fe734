"""Celery's tasks, settings and schedule follow saves, in a sender, a worker and beat."""

import shutil
import socket
import subprocess

import pytest
from harness import ASK, until

celery = pytest.importorskip("celery")

LIB = """
    from celery import Celery, Task, shared_task, signals
    from limits import RETRIES

    app = Celery("shop", broker="memory://", backend="cache+memory://")
    app.conf.broker_transport_options = {"polling_interval": 0.01}
    app.conf.worker_prefetch_multiplier = 4

    class Counting(Task):
        calls = 0

    @app.task(base=Counting, max_retries=RETRIES)
    def add(a, b=0):
        add.calls += 1
        return a + b

    @shared_task(bind=True, default_retry_delay=0)
    def flaky(self):
        if not self.request.retries:
            raise KeyError("first try")
        return "second try"

    @signals.worker_init.connect
    def greet(**details):
        return "hello"

    # more
"""
WORKER = """
    import sys, lib
    from celery.contrib.testing.worker import start_worker

    def call(name, *args):
        result = lib.app.send_task(name, args).get(30, interval=0.01, propagate=False)
        return type(result).__name__ if isinstance(result, Exception) else result

    held = [lib.add]
    with start_worker(lib.app, pool=sys.argv[1], perform_ping_check=False, loglevel="CRITICAL"):
        for line in sys.stdin:
            print("=", repr(eval(line)), flush=True)
"""


@pytest.fixture
def shop(project):
    project.write({"lib.py": LIB, "limits.py": "RETRIES = 1\n"})
    return project


def save(project, program, old, new, file="lib.py"):
    """Make an edit that lands, and return the codes of its notes."""
    project.edit(file, old, new)
    reload = program.reloaded()
    assert reload["landed"], reload
    assert not [event for event in program.events if event.get("level") == "error"]
    return [note["code"] for note in reload["notes"]]


def add(project, program, text):
    return save(project, program, "# more", f"{text}\n# more")


@pytest.mark.parametrize("pool", ["solo", "threads"])
def test_a_worker_runs_tasks_as_they_are_declared_now(shop, pool):
    shop.write({"main.py": WORKER})
    program = shop.start("main.py", pool)
    assert program.ask("call('lib.add', 1, 5), call('lib.flaky')") == "(6, 'KeyError')"

    assert add(shop, program, "@shared_task\ndef neg(a):\n    return -a") == []
    assert program.ask("call('lib.neg', 1)") == "-1"
    assert save(shop, program, "def neg", "def minus") == []
    assert program.ask("call('lib.minus', 1), call('lib.neg', 1)") == "(-1, 'NotRegistered')"
    assert save(shop, program, "@shared_task\ndef minus(a):\n    return -a", "") == []
    assert program.ask("call('lib.minus', 1)") == "'NotRegistered'"

    assert save(shop, program, "RETRIES)\ndef add(a", "RETRIES, bind=True)\ndef add(self, a") == []
    assert save(shop, program, "1", "7", "limits.py") == []
    assert program.ask("call('lib.add', 1, 5), held[0].max_retries, held[0].calls") == "(6, 7, 2)"
    assert save(shop, program, "delay=0", "delay=0, autoretry_for=[KeyError]") == []
    assert program.ask("call('lib.flaky')") == "'second try'"
    hook = "calls = 0\n    def before_start(self, *job): self.calls = 100"
    assert save(shop, program, "calls = 0", hook) == []
    assert program.ask("call('lib.add', 1), held[0].calls") == "(1, 101)"


def test_a_worker_keeps_its_tasks_through_mistakes_and_names_what_cannot_follow(shop):
    shop.write({"main.py": WORKER})
    program = shop.start("main.py", "solo")
    assert program.ask("call('lib.add', 1, 5)") == "6"

    shop.edit("lib.py", "# more", "@app.task\ndef one(): return 1\ntypo\n# more")
    assert program.reloaded()["failure"]["kind"] == "raised"
    assert program.ask("call('lib.one'), 'lib.one' in lib.app.tasks") == "('NotRegistered', False)"
    assert save(shop, program, "typo", "") == []
    assert program.ask("call('lib.one')") == "1"

    assert add(shop, program, "@app.task(name='lib.one')\ndef two(): return 2") == [
        "celery-duplicate"
    ]
    assert save(shop, program, "'lib.one'", "'two'") == []
    assert program.ask("call('lib.one'), call('two')") == "(1, 2)"

    assert add(shop, program, "@app.task\ndef one(): return 1 # pasted") == ["celery-duplicate"]
    assert save(shop, program, "one(): return 1 # pasted", "five(): return 5") == []
    assert program.ask("call('lib.one'), call('lib.five')") == "(1, 5)"

    as_a_class = "class Three(Task):\n    def run(self): return 3\napp.register_task(Three())"
    assert add(shop, program, as_a_class) == []
    assert program.ask("call('lib.Three')") == "3"
    assert save(shop, program, "app.register_task(Three())", "") == []
    assert program.ask("call('lib.Three')") == "'NotRegistered'"

    shop.write({"extra.py": "from lib import shared_task\n@shared_task\ndef four(): return 4\n"})
    assert save(shop, program, '"shop",', '"shop", include=["extra"],') == []
    assert program.ask("call('extra.four'), call('lib.add', 1, 5)") == "(4, 6)"
    assert save(shop, program, ' include=["extra"],', "") == ["celery-setting"]

    assert add(shop, program, "app.conf.task_acks_late = True") == []
    assert program.ask("lib.add.acks_late") == "True"
    assert save(shop, program, "multiplier = 4", "multiplier = 1") == ["celery-setting"]
    assert save(shop, program, "hello", "hi") == ["celery-signal"]


def test_a_sender_that_has_not_used_its_app_yet_follows(shop):
    shop.write({"main.py": ASK})
    program = shop.start("main.py")
    program.ask("globals().update(held=lib.add)")
    assert save(shop, program, "RETRIES)\ndef add(a, b=0", "9)\ndef add(a, b") == []
    assert save(shop, program, "def flaky", "def shaky") == []
    assert save(shop, program, "multiplier = 4", "multiplier = 1") == []
    assert program.ask("lib.app.finalized") == "False"
    names = "sorted(name for name in lib.app.tasks if name.startswith('lib.'))"
    assert program.ask(f"held.max_retries, {names}") == "(9, ['lib.add', 'lib.shaky'])"
    assert "missing 1 required positional argument" in program.ask("held.delay(1)")


def test_beat_follows_its_schedule(project):
    lib = """
        from celery import Celery

        app = Celery(broker="memory://")
        app.conf.task_always_eager = True

        @app.task
        def say(word):
            print("said", word, flush=True)

        app.conf.beat_schedule = {"a": {"task": "lib.say", "schedule": 3600, "args": ["a"]}}

        @app.on_after_finalize.connect
        def plan(sender, **details):
            sender.add_periodic_task(3600, say.s("b"), name="b")
            print("said nothing", flush=True)
    """
    project.write({"lib.py": lib})
    project.write(
        {"main.py": "import lib\nlib.app.finalize()\nlib.app.Beat(redirect_stdouts=False).run()"}
    )
    program = project.start("main.py")
    program.line("Configuration")
    until(lambda: list(project.root.glob("celerybeat-schedule*")))
    assert save(project, program, "3600,", "0.05,") == []
    program.line("said a")
    assert save(project, program, '3600, say.s("b")', '0.05, say.s("c")') == []
    program.line("said c")


def test_tasks_follow_the_settings_of_django(project):
    pytest.importorskip("django")
    lib = """
        import os, django
        from celery import Celery

        os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
        django.setup()
        app = Celery()
        app.config_from_object("django.conf:settings", namespace="CELERY")

        @app.task
        def job(): pass
    """
    settings = 'CELERY_BROKER_URL = "memory://"\nCELERY_TASK_ACKS_LATE = False\n'
    project.write({"main.py": ASK, "lib.py": lib, "settings.py": settings})
    program = project.start("main.py")
    assert program.ask("lib.job.delay() and lib.job.acks_late") == "False"
    assert save(project, program, "False", "True", "settings.py") == []
    assert program.ask("lib.job.acks_late") == "True"
    assert save(project, program, "memory://", "memory:///2", "settings.py") == ["celery-setting"]


@pytest.fixture
def redis_url(tmp_path):
    pytest.importorskip("redis")
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert any("ready to accept" in line.lower() for line in server.stdout)
            yield f"redis://127.0.0.1:{port}"
        finally:
            server.kill()


def test_the_prefork_pool_follows_with_a_real_broker(project, redis_url):
    app = f"""
        from celery import Celery
        app = Celery(broker={redis_url!r}, backend={redis_url!r})
        app.autodiscover_tasks(["shop", "blog"])
    """
    tasks = "from celery import shared_task\n@shared_task\ndef add(a, b=0): return a + b\n# more\n"
    sender = """
        import sys
        from proj import app

        def call(name, *args):  # often enough to meet each child, and some that replace them
            results = [app.send_task(name, args) for _ in range(6)]
            values = [result.get(30, propagate=False) for result in results]
            return {type(v).__name__ if isinstance(v, Exception) else v for v in values}

        for line in sys.stdin:
            print("=", repr(eval(line)), flush=True)
    """
    project.write({"proj.py": app, "sender.py": sender, "shop/tasks.py": tasks})
    project.write({"shop/__init__.py": "", "blog/__init__.py": ""})
    options = "--concurrency=2", "--max-tasks-per-child=5", "--without-mingle", "--without-gossip"
    worker = project.start(
        "-m", "celery", "-A", "proj", "worker", *options, env={"C_FORCE_ROOT": "1"}
    )
    client = project.python("sender.py")
    assert client.ask("call('shop.tasks.add', 1, 5)") == "{6}"

    def edit(old, new):
        assert save(project, worker, old, new, "shop/tasks.py") == []

    edit("\ndef add(a", "(bind=True)\ndef add(self, a")
    assert client.ask("call('shop.tasks.add', 1, 5)") == "{6}"
    edit("# more", "@shared_task\ndef neg(a): return -a")
    assert client.ask("call('shop.tasks.neg', 1)") == "{-1}"
    edit("@shared_task\ndef neg(a): return -a", "")
    assert client.ask("call('shop.tasks.neg', 1)") == "{'NotRegistered'}"
    project.write({"blog/tasks.py": tasks})
    worker.event("found the tasks in blog.tasks")
    # Each of its processes imports the file by itself, and the first has just told of it.
    until(lambda: client.ask("call('blog.tasks.add', 1, 2)") == "{3}")
