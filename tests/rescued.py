"""Runs watched code in this process as if it were a whole program, and fixes it at each pause.

def test_fix(rescued):
    lib = rescued.load("def f(): return one")
    assert rescued.run(lib.f, ("one", "1")) == 1
"""

import contextlib
import threading

from live import Live, watched_folder

from rewire._model.events import Pause
from rewire._session.session import Session


class Rescued(Live):
    def __init__(self, root):
        super().__init__(root)
        self.pauses, self.notes, self._fixes = [], [], []
        self.on_pause = lambda: None
        Session.current.reports.add_listener(self._on_event)

    @property
    def states(self):
        return [pause.state for pause in self.pauses]

    def _on_event(self, event):
        self.notes += getattr(event, "notes", [event] * hasattr(event, "advice"))
        if isinstance(event, Pause):
            self.pauses.append(event)
            if event.state == "paused":
                self.on_pause()
                if not self._fixes:
                    raise KeyboardInterrupt
                fix = self._fixes.pop(0)
                for replacement in fix if isinstance(fix, list) else [fix]:
                    self.replace(*replacement)
                self.reload()

    def run(self, work, *fixes):
        """Return the result, or the error that ended the thread. With no fix left, press Ctrl-C.

        It takes a thread, since pytest would handle every error that reached it.
        """
        self._fixes, ends = list(fixes), []
        hook, threading.excepthook = threading.excepthook, lambda end: ends.append(end.exc_value)
        try:
            thread = threading.Thread(target=lambda: ends.append(work()), daemon=True)
            thread.start()
            thread.join()
        finally:
            threading.excepthook = hook
        return ends[0] if ends else None


@contextlib.contextmanager
def rescued_folder():
    with watched_folder(rescue=True) as live:
        yield Rescued(live.root)
