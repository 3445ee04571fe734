"""Carries the project's source from a client to its scheduler, over Dask's own connections."""

from __future__ import annotations

import asyncio
from concurrent.futures import Future
from weakref import WeakSet, ref

from rewire._integrations import clusters
from rewire._integrations.dask.bootstrap import NAME, pickled_plugin
from rewire._integrations.libraries import loaded, require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from rewire._integrations.clusters import Answers, Update
    from rewire.extension import Host

_SECONDS_FOR_THE_SCHEDULER = 13.0  # it waits ten for its workers
_SECONDS_BETWEEN_LOOKS = 0.5
_SCHEDULER = "the scheduler"


class Connections:
    """Keeps one connection for each scheduler that this process has clients of."""

    def __init__(self, host: Host, client_class: Any) -> None:
        require(client_class, "_ensure_connected", "_instances")
        self._host = host
        self._client_class = client_class
        self._by_address: dict[str, Connection] = {}
        self._has_mentioned_the_option = False
        host.wrap(client_class, "_ensure_connected", self._connect)
        for client in list(client_class._instances):
            if client.status == "running":  # it was there before rewire
                client.loop.add_callback(self._attach, client)

    async def _connect(self, original: Any, client: Any, /, *args: Any, **kwargs: Any) -> None:
        await original(client, *args, **kwargs)
        if client.status == "running":
            await self._attach(client)

    async def _attach(self, client: Any) -> None:
        if not clusters.open_feed or _is_in_a_nannys_worker():
            return
        address = client.scheduler.address
        for other, connection in list(self._by_address.items()):
            if other != address and all(each.status == "closed" for each in connection.clients):
                self._by_address.pop(other).close()
        if address not in self._by_address:
            self._by_address[address] = Connection(self._host, clusters.open_feed[0])
        await self._by_address[address].add(client)

    def _of(self, client: Any) -> Connection | None:
        connection = self._by_address.get(client.scheduler.address) if client.scheduler else None
        return connection if connection and client in connection.clients else None

    def is_sending(self, client: Any) -> bool:
        connection = self._of(client)
        return bool(connection and connection.unanswered)

    def send_new_files(self, client: Any) -> None:
        if connection := self._of(client):
            connection.send_new_files()

    def mention_the_option(self) -> None:
        """Say once that a save has not reached workers which this program has not started."""
        if clusters.open_feed or self._has_mentioned_the_option or _is_in_a_cluster():
            return
        local = loaded("distributed.deploy.local", "LocalCluster")
        own = {each.scheduler_address for each in local._instances if isinstance(each, local)}
        for client in list(self._client_class._instances):
            if client.status == "running" and client.scheduler.address not in own:
                self._has_mentioned_the_option = True
                where = f"the Dask cluster at {client.scheduler.address}"
                self._host.log(f"saves reach {where} only with --cluster", "warning")

    def close(self) -> None:
        for connection in self._by_address.values():
            connection.close()


def _workers_here() -> list[Any]:
    return list(getattr(loaded("distributed.worker", "Worker"), "_instances", ()))


def _is_in_a_nannys_worker() -> bool:
    """A task may open a client of its own, and the program has seen to that cluster already."""
    return any(worker.nanny for worker in _workers_here())


def _is_in_a_cluster() -> bool:
    return _is_in_a_nannys_worker() or any(NAME in each.plugins for each in _workers_here())


class Connection:
    """Sends updates to one scheduler, in order, through whichever of its clients is running."""

    def __init__(self, host: Host, open_feed: Callable[[clusters.Carrier], clusters.Feed]) -> None:
        self.clients: WeakSet[Any] = WeakSet()
        self.unanswered: set[Future[Answers]] = set()
        self._host = host
        self._feed = open_feed(self)
        self._latest: Future[Answers] | None = None
        self._is_closed = False
        self._family = ""

    def close(self) -> None:
        self._is_closed = True
        self._feed.close()

    async def add(self, client: Any) -> None:
        """Install the plugins and send the project, before the client can submit anything."""
        self.clients.add(client)
        try:
            await client.scheduler.register_scheduler_plugin(
                plugin=pickled_plugin("Relay"), name=NAME, idempotent=True
            )
        except Exception as error:
            self.clients.discard(client)
            where = f"the scheduler at {client.scheduler.address}"
            text = f"{where} does not follow edits: {error!r}; it needs rewire installed"
            self._host.log(text, "error")
            return
        client.subscribe_topic(NAME, self._on_event)
        update = self._feed.everything()
        self._family = update["family"]
        await asyncio.wrap_future(self._start(update, is_awaited=False))
        self._look_for_new_files(ref(client))

    def _look_for_new_files(self, held: ref[Any]) -> None:
        """Keep looking, since a call that has failed for lack of a file is not submitted again."""
        client = held()
        if client and client.status == "running" and not self._is_closed:
            self.send_new_files()
            client.loop.call_later(_SECONDS_BETWEEN_LOOKS, self._look_for_new_files, held)

    def send_new_files(self) -> None:
        if update := self._feed.new_files():
            self._start(update, is_awaited=False)

    def send(self, update: Update) -> Callable[[], Answers]:
        client = self._running_client()
        # A reload that an asynchronous program has asked for runs in the loop that must send.
        can_wait = not client or client.loop.asyncio_loop is not asyncio._get_running_loop()
        answered = self._start(update, is_awaited=can_wait)

        def wait() -> Answers:
            try:
                return answered.result(_SECONDS_FOR_THE_SCHEDULER) if can_wait else ({}, [])
            except TimeoutError:
                answered.add_done_callback(self._show)
                return {}, [_SCHEDULER]

        return wait

    def _running_client(self) -> Any:
        return next((each for each in list(self.clients) if each.status == "running"), None)

    def _start(self, update: Update, *, is_awaited: bool) -> Future[Answers]:
        answered: Future[Answers] = Future()
        if (client := self._running_client()) is None:
            answered.set_result(({}, []))  # the next client sends everything
            return answered
        earlier, self._latest = self._latest, answered
        self.unanswered.add(answered)
        if not is_awaited:
            answered.add_done_callback(self._show)
        client.loop.add_callback(self._deliver, client, update, earlier, answered)
        return answered

    async def _deliver(
        self,
        client: Any,
        update: Update,
        earlier: Future[Answers] | None,
        answered: Future[Answers],
    ) -> None:
        answers: Answers = {}, [_SCHEDULER]
        try:
            if earlier:
                await asyncio.wait(
                    [asyncio.wrap_future(earlier)], timeout=_SECONDS_FOR_THE_SCHEDULER
                )
            reply = await client.scheduler.rewire_update(update=update)
            if reply["needs_everything"]:  # another program has sent its own project
                whole = self._feed.everything()
                reply = await client.scheduler.rewire_update(update=whole)
            answers = reply["answers"], reply["silent"]
        except Exception as error:
            self._feed.start_over()
            if client.status == "running":
                self._host.log(f"cannot send the source to the scheduler: {error!r}", "error")
            else:
                answers = {}, []
        finally:
            self.unanswered.discard(answered)
            answered.set_result(answers)

    def _show(self, answered: Future[Answers]) -> None:
        answers, silent = answered.result()
        if silent or any(answers.values()):
            self._feed.show_answers((answers, silent))

    def _on_event(self, event: tuple[float, dict[str, Any]]) -> None:
        message = event[1]
        if message["family"] != self._family:
            return
        if message["kind"] == "event":
            self._feed.show_event(message["name"], message["text"])
        elif message["kind"] == "answer":
            self._feed.show_answers(({message["name"]: message["text"]}, []))
        elif message["kind"] == "displaced":
            text = "another program has sent its source to the cluster, which now runs that"
            self._host.log(f"{text}; your next save sends yours again", "warning")
