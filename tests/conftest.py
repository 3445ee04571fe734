import pytest
from harness import Project
from live import watched_folder
from rescued import rescued_folder


@pytest.fixture(scope="session")
def _shared_bytecode(tmp_path_factory):
    return tmp_path_factory.mktemp("bytecode")


@pytest.fixture
def project(tmp_path, _shared_bytecode):
    """An empty project. Whatever a test starts in it is killed afterwards."""
    # Without bytecode caches every process would compile rewire and its libraries anew.
    env = {"PYTHONDONTWRITEBYTECODE": None, "PYTHONPYCACHEPREFIX": str(_shared_bytecode)}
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
def rescued():
    with rescued_folder() as folder:
        yield folder
