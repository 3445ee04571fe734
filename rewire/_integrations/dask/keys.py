"""Gives a call of the project's code a new key after each save.

Dask names a task by a hash of its function and arguments, and hands out any result that it has of
that name. An imported function is pickled as its name alone, so an edit would not change the hash.
"""

from __future__ import annotations

import sys
from weakref import WeakKeyDictionary

from rewire._integrations.dask.pickle_search import uses_the_project
from rewire._integrations.handover import handover
from rewire._integrations.libraries import require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class Keys:
    """Adds the version to the hashes, and warns of a key that cannot change."""

    def __init__(self, host: Host, client_class: Any) -> None:
        tokenize = sys.modules["dask.tokenize"]
        require(tokenize, "_normalize_pickle")
        require(client_class, "_graph_to_futures")
        require(sys.modules["dask.delayed"], "call_function")
        self._host = host
        self._old_futures: WeakKeyDictionary[Any, tuple[str, dict[Any, Any]]] = WeakKeyDictionary()
        host.wrap(tokenize, "_normalize_pickle", _normalize_pickle)
        host.wrap(sys.modules["dask.delayed"], "call_function", _call_delayed_function)
        host.wrap(client_class, "submit", self._submit)
        host.wrap(client_class, "_graph_to_futures", self._graph_to_futures)

    def _submit(self, original: Any, client: Any, /, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("key") is not None:  # if the client has that, it sends no graph
            self._warn_of_old_results(client, [kwargs["key"]], (args, kwargs))
        return original(client, *args, **kwargs)

    def _graph_to_futures(self, original: Any, client: Any, /, *args: Any, **kwargs: Any) -> Any:
        handover.announce_work()
        if len(args) >= 2:
            self._warn_of_old_results(client, args[1], args[0])
        return original(client, *args, **kwargs)

    def _warn_of_old_results(self, client: Any, keys: Any, work: object) -> None:
        version, old = self._old_futures.get(client, (None, {}))
        if version != handover.version:  # nothing has been submitted since the save
            old = dict(client.futures)
            self._old_futures[client] = handover.version, old
        if not old or iter(keys) is keys:
            return
        held = [key for key in keys if key in old and client.futures.get(key) is old[key]]
        if held and uses_the_project(work):
            for key in held:
                del old[key]
            self._host.log(
                f"Dask hands out the result that it has held for {held[0]!r} since before the last "
                "save; build the collection again, choose another key, or release the old future",
                "warning",
            )


def _call_delayed_function(
    original: Any, function: object, token: object, /, *args: Any, **kwargs: Any
) -> Any:
    """`delayed` hashes a function only once, which for a decorator is at import."""
    if handover.version and uses_the_project(function):
        token = f"{token}-{handover.version}"
    return original(function, token, *args, **kwargs)


def _normalize_pickle(original: Any, value: object) -> Any:
    token = original(value)
    return (token, handover.version) if handover.version and uses_the_project(value) else token
