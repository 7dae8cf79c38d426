"""Change feeds through the driver."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from urllib.parse import urlparse

from neo4j import GraphDatabase, Record
from neo4j.exceptions import ConstraintError, ServiceUnavailable, SessionExpired

from support import PASSWORD, URI, USER, DriverTest, rows

SUBSCRIBE = "CALL views.subscribe('items', $since)"


class Relay:
    """Passes one connection on to the server, until it is cut."""

    def __init__(self) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.sockets = [self.listener]
        target = urlparse(URI)
        self.target = (target.hostname, target.port)
        self.uri = f"{target.scheme.replace('neo4j', 'bolt')}://{target.hostname}:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        ends = [self.listener.accept()[0], socket.create_connection(self.target)]
        self.sockets += ends
        for pair in (ends, ends[::-1]):
            threading.Thread(target=self.copy, args=pair, daemon=True).start()

    def copy(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)

    def cut(self) -> None:
        for end in self.sockets:
            with contextlib.suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)


def next_commit(feed: Iterator[Record]) -> tuple[int, list[tuple[int, str]]]:
    changes = []
    for version, diff, row in feed:
        if diff:
            changes.append((diff, row["i"]["name"]))
        elif changes:
            return version, changes
    raise AssertionError("the feed ended")


class Feeds(DriverTest):
    def setUp(self) -> None:
        super().setUp()
        self.execute("CREATE VIEW items AS MATCH (i:Item) RETURN i")
        self.execute("CREATE (:Item {name: 'a'})")

    def test_a_subscriber_resumes_after_a_dropped_connection(self) -> None:
        relay = Relay()
        with GraphDatabase.driver(relay.uri, auth=(USER, PASSWORD)) as driver, driver.session() as session:
            feed = iter(session.run(SUBSCRIBE, since=None))
            self.assertEqual(next_commit(feed)[1], [(1, "a")])
            self.execute("MATCH (i:Item) SET i.name = 'b'")
            since, changes = next_commit(feed)
            self.assertEqual(changes, [(-1, "a"), (1, "b")])
            relay.cut()
            self.assertRaises((ServiceUnavailable, SessionExpired), next_commit, feed)

        self.execute("CREATE (:Item {name: 'c'})")
        self.execute("MATCH (i:Item {name: 'b'}) DELETE i")
        with self.driver.session() as session:
            feed = iter(session.run(SUBSCRIBE, since=since))
            self.assertEqual(
                [next_commit(feed), next_commit(feed)], [(since + 1, [(1, "c")]), (since + 2, [(-1, "b")])]
            )

    def test_a_map_keeps_the_versions_of_a_node_apart(self) -> None:
        since = rows(self.session, "CALL views.changes('items')")[-1][0]
        self.execute("MATCH (i:Item) REMOVE i.name SET i:Old")
        query = """CALL views.changes('items', $since) YIELD diff, row WHERE diff <> 0
                   RETURN diff, size(labels(row.i)), properties(row.i)"""
        answer = self.driver.execute_query(query, since=since).records
        self.assertEqual([record.values() for record in answer], [[-1, 1, {"name": "a"}], [1, 2, {}]])

    def test_a_long_poll_in_a_managed_transaction(self) -> None:
        since = rows(self.session, "CALL views.changes('items')")[-1][0]
        writer = threading.Thread(target=self.execute, args=["CREATE (:Item {name: 'late'})"])
        writer.start()
        answer = self.driver.execute_query("CALL views.changes('items', $since, 200000)", since=since).records
        writer.join()
        self.assertEqual(next_commit(iter(answer)), (since + 1, [(1, "late")]))

    def test_a_constraint_on_a_view_fails_the_commit(self) -> None:
        self.execute("CREATE VIEW unnamed AS MATCH (i:Item) WHERE i.name IS NULL RETURN i.id AS id")
        self.execute("CREATE CONSTRAINT named FOR VIEW unnamed REQUIRE EMPTY")
        self.addCleanup(self.execute, "DROP CONSTRAINT named")
        transaction = self.session.begin_transaction()
        transaction.run("CREATE (:Item {id: 7})").consume()
        self.assertRaisesRegex(ConstraintError, "named .* {id: 7}", transaction.commit)
