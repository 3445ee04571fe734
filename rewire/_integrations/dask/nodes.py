"""The plugins that run in a Dask scheduler and in each of its workers."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from distributed import SchedulerPlugin, WorkerPlugin

from rewire._integrations.clusters import MIRROR_MODULE
from rewire._integrations.dask.bootstrap import NAME, pickled_plugin

if TYPE_CHECKING:
    from rewire._integrations.clusters import Update

# The first save includes loading the reload machinery, in every worker at once.
_ANSWER_WITHIN = 10.0
_SCHEDULER = "the scheduler"


def _apply(update: Update, name: str, send_event: Callable[[str], object]) -> asyncio.Future[str]:
    """Give an update to this process's mirror, and return the future of its answer."""
    loop = asyncio.get_running_loop()
    answered: asyncio.Future[str] = loop.create_future()

    def settle(text: str) -> None:
        if not answered.done():  # it may have been cancelled
            answered.set_result(text)

    def answer(text: str) -> None:
        with suppress(RuntimeError):  # the loop has ended
            loop.call_soon_threadsafe(settle, text)

    try:
        import_module(MIRROR_MODULE).open_mirror(send_event).take(update, name, answer)
    except Exception as error:
        answered.set_result(f"rewire raised {error!r}")
    return answered


class Relay(SchedulerPlugin):  # type: ignore[misc]
    """Holds the newest source, and passes each update on to the workers.

    The scheduler applies it too, since it unpickles every graph.
    """

    def __init__(self) -> None:
        self._project: Update = {"family": "", "number": 0}
        self._followers: set[str] = set()
        self._excuses: dict[str, str] = {}
        self._owed: dict[str, asyncio.Future[str]] = {}

    async def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        self._lock = asyncio.Lock()
        scheduler.handlers.update(
            rewire_update=self.update, rewire_join=self.join, rewire_excuse=self.excuse
        )

    def remove_worker(self, scheduler: Any, worker: str, **details: Any) -> None:
        self._followers.discard(worker)
        self._excuses.pop(worker, None)

    def join(self, address: str) -> Update:
        """Give a worker the whole project, and from now on each update."""
        self._followers.add(address)
        return self._project

    def excuse(self, address: str, reason: str) -> None:
        self._excuses[address] = reason
        self._log("answer", f"worker {address}", reason)

    def _log(self, kind: str, name: str = "", text: str = "") -> None:
        message = {"family": self._project["family"], "kind": kind, "name": name, "text": text}
        self._scheduler.log_event(NAME, message)

    async def update(self, update: Update) -> dict[str, Any]:
        async with self._lock:
            is_another_programs = update["family"] != self._project["family"]
            if is_another_programs and not update["whole"]:
                return {"needs_everything": True}
            if not update["dry_run"]:
                if is_another_programs and self._project["family"]:
                    self._log("displaced")
                self._store(update)
            answers, silent = await self._spread({**update, "number": self._project["number"]})
        return {"needs_everything": False, "answers": answers, "silent": silent}

    def _store(self, update: Update) -> None:
        files = {**({} if update["whole"] else self._project["files"]), **update["files"]}
        files = {path: text for path, text in files.items() if text is not None}
        number = self._project["number"] + 1
        self._project = {**update, "files": files, "whole": True, "number": number}

    async def _spread(self, update: Update) -> tuple[dict[str, str], list[str]]:
        on_event = partial(self._scheduler.loop.add_callback, self._log, "event", _SCHEDULER)
        asked = {_SCHEDULER: _apply(update, _SCHEDULER, on_event)}
        for address in self._followers:
            asked[f"worker {address}"] = asyncio.ensure_future(self._ask(address, update))
        if NAME not in self._scheduler.worker_plugins:
            asked["a worker"] = asyncio.ensure_future(self._install_in_workers())
        # One that still owes the last answer is named, but not waited for again.
        self._owed = {name: answer for name, answer in self._owed.items() if not answer.done()}
        if awaited := [answer for name, answer in asked.items() if name not in self._owed]:
            await asyncio.wait(awaited, timeout=_ANSWER_WITHIN)
        late = {name: answer for name, answer in asked.items() if not answer.done()}
        self._owed |= late
        for name, answer in late.items():
            if not update["dry_run"]:
                answer.add_done_callback(partial(self._log_late_answer, name))
        answers = {name: answer.result() for name, answer in asked.items() if name not in late}
        if not update["whole"]:  # else they have just been logged
            answers |= {f"worker {address}": why for address, why in self._excuses.items()}
        return answers, list(late)

    def _log_late_answer(self, name: str, answer: asyncio.Future[str]) -> None:
        if not answer.cancelled() and answer.result():
            self._log("answer", name, answer.result())

    async def _install_in_workers(self) -> str:
        """Register the plugin for workers, which the scheduler also gives to each that joins."""
        with suppress(OSError):  # one has left meanwhile
            await self._scheduler.register_worker_plugin(
                None, pickled_plugin("Follower"), NAME, idempotent=True
            )
        return ""

    async def _ask(self, address: str, update: Update) -> str:
        while address in self._followers:
            try:
                return str(await self._scheduler.rpc(address).rewire_take(update=update))
            except OSError:  # it is leaving, or will be taken for dead, or comes back
                await asyncio.sleep(0.1)
            except Exception as error:
                return f"it raised {error!r}"
        return ""


class Follower(WorkerPlugin):  # type: ignore[misc]
    """Fetches the project before the worker takes a task, and applies the updates in order."""

    async def setup(self, worker: Any) -> None:
        self._worker = worker
        self._name = f"worker {worker.address}"
        self._family = ""
        self._number = -1
        self._lock = asyncio.Lock()
        worker.handlers["rewire_take"] = self.take
        if text := await self.take(None):
            self._log("answer", text)

    async def take(self, update: Update | None) -> str:
        async with self._lock:
            if update and update["number"] < self._number:  # a later one has overtaken it
                return ""
            if update is None or update["number"] > self._number + (not update["dry_run"]):
                update = await self._worker.scheduler.rewire_join(address=self._worker.address)
                assert update
            self._family, self._number = update["family"], update["number"]
            answered = _apply(update, self._name, partial(self._log, "event"))
        return await answered

    def _log(self, kind: str, text: str) -> None:
        message = {"family": self._family, "kind": kind, "name": self._name, "text": text}
        self._worker.log_event(NAME, message)
