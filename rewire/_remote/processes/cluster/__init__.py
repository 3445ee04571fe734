"""Makes processes on other machines follow edits, with no copy of the project, for `--cluster`.

A feed in the program sends the project's source and each save. A mirror in each of the cluster's
processes keeps that source in memory. A plugin carries the messages between the two.
"""

from __future__ import annotations

from rewire._integrations import clusters

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._session.session import Session


def follow_clusters(session: Session) -> None:
    def open_feed(carrier: clusters.Carrier) -> clusters.Feed:
        from rewire._remote.processes.cluster.feed import Feed

        return Feed(session, carrier)

    clusters.open_feed[:] = [open_feed]
    session.call_on_close(clusters.open_feed.clear)
