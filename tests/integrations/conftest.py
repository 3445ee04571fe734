import pytest

from rewire._model.events import Notice
from rewire._session.session import Session


@pytest.fixture
def live(live):
    """A plugin's fault is only logged, so here it is made to fail the test."""
    faults = []

    def listen(event):
        if isinstance(event, Notice) and event.level == "error":
            faults.append(event.text + "\n" + event.traceback)

    Session.current.reports.add_listener(listen)
    yield live
    assert not faults, faults[0]
