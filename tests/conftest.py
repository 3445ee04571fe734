import pytest
from harness import Project
from live import watched_folder
from rescued import rescued_folder

from rewire._session.session import Session


@pytest.fixture
def project(tmp_path):
    """An empty project. Whatever a test starts in it is killed afterwards."""
    # Without bytecode caches every process would compile rewire and its libraries anew.
    env = {"PYTHONDONTWRITEBYTECODE": None}
    made = Project(tmp_path / "project", env)
    yield made
    made.close()


@pytest.fixture
def live():
    with watched_folder() as folder:
        yield folder


@pytest.fixture(params=[True, False], ids=["relink", "no-relink"])
def live_either_way(request):
    with watched_folder(relink=request.param) as folder:
        yield folder


@pytest.fixture
def notes(live):
    """Collect the notes of reloads, and those that come to light as a call tries to switch."""
    heard = []
    Session.current.reports.add_listener(
        lambda event: heard.extend(getattr(event, "notes", [event]))
    )
    return heard


@pytest.fixture
def rescued():
    with rescued_folder() as folder:
        yield folder
