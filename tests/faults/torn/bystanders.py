"""Concurrent writers and a subscriber. They note what they had been told at each length of the record."""

import collections
import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import neo4j

VIEW = """
CREATE VIEW watched IF NOT EXISTS AS
MATCH (n:N) RETURN n.k AS key, count(*) AS number UNION ALL MATCH (s:Side) RETURN s.id AS key, s.n AS number
"""
COUNT = "MERGE (s:Side {id: $id}) SET s.n = coalesce(s.n, 0) + 1 RETURN s.n"
COLUMNS = "YIELD version, diff, row RETURN version, diff, row.key, row.number"

Rows = dict[tuple[Any, ...], int]


def auto_commit(session: neo4j.Session) -> int:
    return int(session.run(COUNT, id="auto_commit").value()[0])


def managed(session: neo4j.Session) -> int:
    return int(session.execute_write(lambda transaction: transaction.run(COUNT, id="managed").value()[0]))


def unmanaged(session: neo4j.Session) -> int:
    with session.begin_transaction() as transaction:
        return int(transaction.run(COUNT, id="unmanaged").value()[0])


def markers(feed: Iterable[Any], start: Rows) -> Iterator[tuple[int, Rows]]:
    """The version and the rows at each marker."""
    rows = collections.Counter(start)
    for version, diff, *row in feed:
        if diff:
            rows[tuple(row)] += diff
        else:
            yield version, {row: count for row, count in rows.items() if count}


class Bystanders:
    resumes = 0

    def __init__(self, record: Path) -> None:
        self.record = record
        self.counts: list[tuple[int, str, int]] = []
        self.copies: list[tuple[int, int, Rows]] = []
        self.is_over = threading.Event()

    @contextlib.contextmanager
    def beside(self, driver: neo4j.Driver) -> Iterator[None]:
        driver.execute_query(VIEW)
        self.is_over.clear()
        with ThreadPoolExecutor(4) as pool:
            running = [pool.submit(self.write, driver, commit) for commit in (auto_commit, managed, unmanaged)]
            running.append(pool.submit(self.subscribe, driver))
            try:
                yield
            finally:
                self.is_over.set()
        for future in running:
            future.result()

    def write(self, driver: neo4j.Driver, commit: Callable[[neo4j.Session], int]) -> None:
        with driver.session() as session:
            while not self.is_over.is_set():
                count = commit(session)
                self.counts.append((self.record.stat().st_size, commit.__name__, count))
                time.sleep(0.03)

    def subscribe(self, driver: neo4j.Driver) -> None:
        with driver.session() as session:
            while not self.is_over.is_set():
                _, since, rows = self.copies[-1] if self.copies else (0, None, {})
                feed = session.run(f"CALL views.changes('watched', $since, 200) {COLUMNS}", since=since)
                for version, copy in markers(feed, rows):
                    self.copies.append((self.record.stat().st_size, version, copy))

    def fault(self, driver: neo4j.Driver, place: int) -> str:
        """What is wrong with the image of a cut at that length of the record, if anything."""
        stored = {id: count for id, count in driver.execute_query("MATCH (s:Side) RETURN s.id, s.n").records}
        for length, id, count in self.counts:
            if length <= place and stored.get(id, 0) < count:
                return f"commit {count} of the writer {id} was acknowledged, and the image lacks it"
        # The last marker that the subscriber had, and one from a little earlier.
        for _, since, rows in [copy for copy in self.copies if copy[0] <= place][:-5:-3]:
            view = collections.Counter(tuple(row) for row in driver.execute_query("CALL view.watched()").records)
            try:
                feed = driver.execute_query(f"CALL views.changes('watched', $since) {COLUMNS}", since=since).records
            except neo4j.exceptions.ClientError as error:
                return f"the subscriber cannot resume: {error.message}"
            if [copy for _, copy in markers(feed, rows)] != [dict(view)]:
                return f"the subscriber's copy from version {since} is not the view"
            Bystanders.resumes += 1
        return ""
