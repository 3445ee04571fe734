"""Real servers on loopback, with their own reloaders asked for, under load as the edits land."""

import pytest
from served import TAKEN_OVER, Server

ROUNDS = 4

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


def start(project, command):
    server = Server(project, command).wait("/u/1")
    server.program.event(TAKEN_OVER)
    return server


def save(server, files):
    server.project.write(files)
    outcome = server.outcome()
    assert type(outcome) is dict and outcome["landed"] and not outcome["notes"], outcome


def follow(server, template):
    with server.under_load("/u/1", clients=3, pause=0):
        for n in range(1, ROUNDS + 1):
            save(server, version(template, n))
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
    follow(start(project, command), template)


def test_runserver_with_no_restart_follows_urls_and_settings(project):
    project.write({"manage.py": MANAGE, "settings.py": SETTINGS, **version(DJANGO, 0)})
    server = start(project, "--no-restart manage.py runserver 127.0.0.1:PORT")
    follow(server, DJANGO)
    save(server, {"settings.py": SETTINGS.replace("old", "new")})
    assert server.get("/setting") == "new"
    project.edit("settings.py", 'WORD = "new"', 'WORD = "newer"\nMIDDLEWARE += ["app.Dawdle"]')
    assert "MIDDLEWARE only as it starts" in server.program.reloaded()["failure"]["reason"]
    assert server.get("/setting") == "new"
