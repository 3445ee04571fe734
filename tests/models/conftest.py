"""These tests need the `models` extra, and import its libraries into the test's own process."""

import os

import pytest

from rewire._loading import recording
from rewire._model.events import Notice
from rewire._session.session import Session

os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture
def live(live, monkeypatch):
    """A plugin's fault is only logged, so here it is made to fail the test."""
    monkeypatch.setattr(recording, "_is_disabled", False)  # as torch's compiler leaves it
    faults = []

    def listen(event):
        if isinstance(event, Notice) and event.level == "error":
            faults.append(event.text + "\n" + event.traceback)

    Session.current.reports.add_listener(listen)
    yield live
    assert not faults, faults[0]
