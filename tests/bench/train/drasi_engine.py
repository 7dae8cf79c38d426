"""Drasi, embedded. It stores no graph and runs no writes: it is handed each write's changes.

It works through them in the background and does not say when it is done. So the graph gets a small marker that
violates every constraint once, and each write ends by changing the marker's id. A query is up to date once it has
reported that id. Marker ids are negative, and the marker's rows are left out of the results.
"""

import asyncio
import os
import re
import threading
from collections.abc import Iterable, Iterator
from itertools import pairwise

import drasi
from drasi.types import QueryResultEvent, SourceChange

from .engine import QUERIES, Engine, batches
from .model import LABELS, TYPES, Edge, Node, Row, Tiling
from .workload import Change, Step

SOURCE = "s"
COLUMNS = {name: re.findall(r"AS (\w+)", query.rpartition("RETURN")[2]) for name, query in QUERIES.items()}
MARKER = -1
"""The key of the node that fills the first column of all six marker rows."""


def marker_surroundings() -> list[Node | Edge]:
    semaphore, position, switch, sensor, route1, route2, sensor1, sensor2, track1, track2, *run = range(-2, -18, -1)
    return [
        Node(semaphore, "Semaphore", {"signal": "GO"}),
        Node(position, "SwitchPosition", {"position": "STRAIGHT"}),
        Node(switch, "Switch", {"currentPosition": "FAILURE"}),
        *(Node(key, "Sensor", {}) for key in (sensor, sensor1, sensor2)),
        *(Node(key, "Route", {"active": False}) for key in (route1, route2)),
        *(Node(key, "Segment", {"length": 1}) for key in (track1, track2, *run)),
        # RouteSensor and SwitchSet
        Edge("entry", MARKER, semaphore),
        Edge("follows", MARKER, position),
        Edge("target", position, switch),
        Edge("monitoredBy", switch, sensor),
        # ConnectedSegments
        *(Edge("monitoredBy", segment, MARKER) for segment in run),
        *(Edge("connectsTo", before, after) for before, after in pairwise(run)),
        # SemaphoreNeighbor
        Edge("exit", route1, MARKER),
        Edge("requires", route1, sensor1),
        Edge("requires", route2, sensor2),
        Edge("monitoredBy", track1, sensor1),
        Edge("monitoredBy", track2, sensor2),
        Edge("connectsTo", track1, track2),
    ]


def encode(change: Change) -> SourceChange:
    op, element = change
    if isinstance(element, Node):
        properties = {"id": element.id, **element.properties}
        return {"op": op, "id": f"{element.id:x}", "labels": [element.label], "properties": properties}
    source, target = f"{element.source:x}", f"{element.target:x}"
    key = f"{TYPES.index(element.type)}{source}.{target}"
    return {"op": op, "id": key, "labels": [element.type], "start_id": source, "end_id": target}


class Drasi(Engine):
    def start(self) -> str:
        os.environ.setdefault("RUST_LOG", "error")
        self.loop = asyncio.new_event_loop()
        self.progress = threading.Condition()
        self.sent = -100  # Below every id in the marker's surroundings.
        self.seen = dict.fromkeys(self.queries, 0)
        self.totals = dict.fromkeys(self.queries, 0)
        self.loop.run_until_complete(self.open())
        return f"Drasi {drasi.__version__} (core {drasi.DRASI_CORE_VERSION}): embedded, in memory"

    async def open(self) -> None:
        """A Python source cannot replay, so the queries come before the data, and loading evaluates them."""
        self.engine = await drasi.Drasi.create("train")
        await self.engine.start()
        await self.engine.add_python_source(SOURCE)
        for name, query in self.queries.items():
            await self.engine.add_query(name, query, [SOURCE])
            await self.engine.wait_for_query(name)
        await self.engine.add_python_reaction("tally", list(self.queries), self.tally)

    def tally(self, event: QueryResultEvent) -> None:
        name = event["query_id"]
        with self.progress:
            for diff in event["results"]:
                self.totals[name] += {"ADD": 1, "DELETE": -1}.get(diff["type"], 0)
                if row := diff.get("after") or diff.get("data"):
                    self.seen[name] = min(self.seen[name], row[COLUMNS[name][0]])
            if self.seen[name] == self.sent:
                self.progress.notify()

    async def push(self, changes: Iterable[Change]) -> None:
        for change in changes:
            await self.engine.push_change(SOURCE, encode(change))
        self.sent -= 1
        marker: SourceChange = {
            "op": "update",
            "id": f"{MARKER:x}",
            "labels": ["Segment", "Switch", "Route", "Sensor", "Semaphore"],
            "properties": {"id": self.sent, "length": 0, "active": True},
        }
        await self.engine.push_change(SOURCE, marker)

    def load(self, tiling: Tiling) -> None:
        def elements() -> Iterator[Node | Edge]:
            yield from marker_surroundings()
            for label in LABELS:
                yield from (Node(int(values["id"]), label, values) for values in tiling.nodes(label))
            for group in tiling.groups:
                yield from (Edge(group.type, *ends) for ends in tiling.edges(group))

        async def feed() -> None:
            for batch in batches(encode(Change("insert", element)) for element in elements()):
                await asyncio.gather(*(self.engine.push_change(SOURCE, change) for change in batch))
            await self.push([])

        self.loop.run_until_complete(feed())

    def write(self, step: Step) -> None:
        self.loop.run_until_complete(self.push(step.changes))

    def count(self, constraint: str) -> int:
        with self.progress:
            self.progress.wait_for(lambda: self.seen[constraint] == self.sent)
            return self.totals[constraint] - 1

    def rows(self, constraint: str) -> list[Row]:
        async def fetch() -> list[Row]:
            results = await self.engine.get_query_results(constraint)
            return [tuple(result[column] for column in COLUMNS[constraint]) for result in results]

        return [row for row in self.loop.run_until_complete(fetch()) if row[0] >= 0]
