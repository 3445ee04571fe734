"""Real servers on loopback, with their own reloaders asked for, under load as the edits land."""

import contextlib
import http.client
import socket
import threading

import pytest
from harness import until

ROUNDS = 4


class Server:
    def __init__(self, project, *args):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.project = project
        self.program = project.start(*(arg.replace("PORT", str(self.port)) for arg in args))
        self.program.event("restarting reloader is switched off")
        until(self._answers)

    def _answers(self):
        with contextlib.suppress(OSError):
            return self.get("/u/1")

    def get(self, path):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 30)) as link:
            link.request("GET", path)
            response = link.getresponse()
            return response.read().decode() if response.status == 200 else response.status

    def save(self, files):
        self.project.write(files)
        outcome = self.program.reloaded()
        assert outcome["landed"] and not outcome["notes"], outcome

    @contextlib.contextmanager
    def under_load(self):
        answers, done = [], threading.Event()

        def ask():
            while not done.is_set():
                try:
                    answers.append(self.get("/u/1"))
                except Exception as error:
                    answers.append(error)

        threads = [threading.Thread(target=ask) for _ in range(3)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()
        assert answers and all(type(each) is str for each in answers), self.program.transcript
        assert not [event for event in self.program.events if event.get("level") == "error"]


# Each version renames the view and its parameter. The hook keeps requests between routing and call.
FLASK = """
import time, flask
app = flask.Flask(__name__)
@app.before_request
def dawdle(): time.sleep(0.02)
@app.get("/u/<p{n}>")
{kind} view{half}(p{n}): return "v{n}"
"""

FASTAPI = """
import time, fastapi
from fastapi.responses import PlainTextResponse
app = fastapi.FastAPI(default_response_class=PlainTextResponse)
router = fastapi.APIRouter()
def dawdle(q{n}: int = 0): time.sleep(0.02)
@router.get("/u/{{p{n}}}")
{kind} view{half}(p{n}: int, _=fastapi.Depends(dawdle)): return "v{n}"
app.include_router(router)
"""

DJANGO = """
import time
from django.http import HttpResponse
from django.urls import path
class Dawdle:
    def __init__(self, get_response): self.get_response = get_response
    def __call__(self, request): return self.get_response(request)
    def process_view(self, *view): time.sleep(0.02)
def setting(request):
    from django.conf import settings
    return HttpResponse(settings.WORD)
{kind} view{half}(request, p{n}): return HttpResponse("v{n}")
urlpatterns = [path("u/<p{n}>", view{half}), path("setting", setting)]
"""

MANAGE = """
import os
from django.core.management import execute_from_command_line
os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
execute_from_command_line()
"""

SETTINGS = """
DEBUG, SECRET_KEY, ROOT_URLCONF = True, "test", "app"
MIDDLEWARE = ["app.Dawdle"]
WORD = "old"
"""


def version(template, n):
    return {"app.py": template.format(n=n, half=n // 2, kind="async def" if n % 2 else "def")}


def follow(server, template):
    with server.under_load():
        for n in range(1, ROUNDS + 1):
            server.save(version(template, n))
            assert server.get("/u/1") == f"v{n}"


@pytest.mark.parametrize(
    ("template", "command"),
    [
        (FLASK, "-m flask run --debug --port PORT"),
        (FASTAPI, "-m uvicorn app:app --reload --no-access-log --port PORT"),
    ],
    ids=["flask", "fastapi"],
)
def test_no_request_fails_as_routes_change(project, template, command):
    project.write(version(template, 0))
    follow(Server(project, *command.split()), template)


def test_runserver_follows_urls_and_settings(project):
    project.write({"manage.py": MANAGE, "settings.py": SETTINGS, **version(DJANGO, 0)})
    server = Server(project, "manage.py", "runserver", "127.0.0.1:PORT")
    follow(server, DJANGO)
    server.save({"settings.py": SETTINGS.replace("old", "new")})
    assert server.get("/setting") == "new"
    project.edit("settings.py", 'WORD = "new"', 'WORD = "newer"\nMIDDLEWARE += ["app.Dawdle"]')
    assert "MIDDLEWARE only as it starts" in server.program.reloaded()["failure"]["reason"]
    assert server.get("/setting") == "new"
