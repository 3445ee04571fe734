"""These tests need the `models` extra, and import its libraries into the test's own process."""

import os

import pytest
from live import failing_on_logged_errors

from rewire._loading import recording

os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture
def live(live, monkeypatch):
    """A plugin's fault is only logged, so here it is made to fail the test."""
    monkeypatch.setattr(recording, "_is_disabled", False)  # as torch's compiler leaves it
    with failing_on_logged_errors():
        yield live
