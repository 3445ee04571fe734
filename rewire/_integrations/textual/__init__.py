"""Has a running Textual app follow edits, and shows the log in its notifications."""

from __future__ import annotations

import asyncio
import contextvars
import sys

from rewire._integrations.libraries import require
from rewire._integrations.textual import classes, styles
from rewire._integrations.textual.composition import Compositions
from rewire._integrations.textual.errors import Errors
from rewire._integrations.textual.notifications import Notifications
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Coroutine
    from typing import Any

    from rewire.extension import Edit, Host


class TextualPlugin(Plugin):
    """Tracks the apps that run, and updates each in its own event loop after a batch."""

    def activate(self, host: Host) -> None:
        app_class = sys.modules["textual.app"].App
        require(app_class, "_process_messages", "_context", "_get_default_css")
        self._host = host
        self._running: dict[Any, tuple[Any, contextvars.Context, asyncio.Lock]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._before: dict[Any, classes.Snapshot] = {}
        self._compositions = Compositions(host)
        self._notifications = Notifications(host, self._running.keys(), self._post)
        self._errors = Errors(host)
        host.wrap(app_class, "_process_messages", self._run)

    async def _run(self, original: Any, app: Any, /, *args: Any, **kwargs: Any) -> Any:
        with app._context():
            context = contextvars.copy_context()
        self._running[app] = asyncio.get_running_loop(), context, asyncio.Lock()
        styles.watch_files(app, self._host)
        try:
            return await original(app, *args, **kwargs)
        finally:
            del self._running[app]
            self._notifications.write_held_entries()

    def _post(self, app: Any, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run work in a task of its own, since the app's queue stands still during a pause."""

        def start() -> None:
            self._tasks.add(task := asyncio.ensure_future(work()))
            task.add_done_callback(self._tasks.discard)

        if running := self._running.get(app):
            running[0].call_soon_threadsafe(start, context=running[1])

    def begin(self, edit: Edit) -> None:
        self._before = {app: classes.Snapshot(app) for app in list(self._running)}

    def finish(self, edit: Edit) -> None:
        before, self._before = self._before, {}
        for app, snapshot in before.items():
            has_new_styles = styles.check(edit, app, snapshot)
            outdated = self._compositions.outdated(edit, app)
            edit.on_commit(self._post, app, self._update(app, snapshot, has_new_styles, outdated))
        if before:
            classes.name_what_has_run(edit, self._compositions)

    def _update(
        self, app: Any, snapshot: classes.Snapshot, has_new_styles: bool, outdated: list[Any]
    ) -> Callable[[], Coroutine[Any, Any, None]]:
        lock = self._running[app][2] if app in self._running else asyncio.Lock()

        async def update() -> None:
            async with lock:
                try:
                    snapshot.follow_classes()
                    if has_new_styles:
                        styles.apply(app, styles.sheet_for(app, snapshot))
                    for node in outdated:
                        await self._compositions.renew(node)
                    for node in classes.nodes_of(app):
                        node.refresh(layout=True)
                except Exception as error:
                    if app.is_running and not app._closing:  # else its widgets are going
                        self._host.log(f"the screen has not followed the edit: {error!r}", "error")

        return update
