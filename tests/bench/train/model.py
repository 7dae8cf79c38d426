"""The railway model, its Cypher files, and a plain-Python evaluation of the constraints to check engines against."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

LABELS = ("Region", "Route", "Segment", "Semaphore", "Sensor", "Switch", "SwitchPosition")
TYPES = ("connectsTo", "entry", "exit", "follows", "monitoredBy", "requires", "target")
STRIDE = 10_000
"""Copy number c of a model has the model's ids plus c * STRIDE."""

Value = int | str | bool
Properties = dict[str, Value]
Row = tuple[int, ...]


class Node(NamedTuple):
    id: int
    label: str
    properties: Properties


class Edge(NamedTuple):
    type: str
    source: int
    target: int


class EdgeGroup(NamedTuple):
    type: str
    source_label: str
    target_label: str


def statements(file: Path) -> dict[str, str]:
    """The statements of one Cypher file, by name, without comments."""
    parts = re.split(r"^// name: (.+)\n", file.read_text(), flags=re.MULTILINE)
    bodies = (re.sub(r"^//.*\n", "", body, flags=re.MULTILINE).strip().removesuffix(";") for body in parts[2::2])
    return dict(zip(parts[1::2], bodies, strict=True))


class Graph:
    """One copy of a model. No two edges of one type join the same ordered pair of nodes."""

    def __init__(self) -> None:
        self.nodes: dict[int, Node] = {}
        self.out: defaultdict[tuple[str, int], set[int]] = defaultdict(set)
        self.into: defaultdict[tuple[str, int], set[int]] = defaultdict(set)

    @classmethod
    def read(cls, model: str, copy: int = 0) -> "Graph":
        def table(name: str) -> list[list[str]]:
            path = Path(os.environ["RETEGRAPH_TEST_DATA"], "train", "models", f"railway-{model}-{name}.csv")
            with path.open(newline="") as file:
                return list(csv.reader(file))

        parsers: dict[str, Callable[[str], Value]] = {"": str, "INT": int, "BOOLEAN": lambda text: text == "true"}
        graph, offset = cls(), copy * STRIDE
        for label in LABELS:
            header, *rows = table(label)
            columns = [column.partition(":") for column in header[1:]]
            for key, *cells in rows:
                values = {name: parsers[kind](cell) for (name, _, kind), cell in zip(columns, cells, strict=True)}
                graph.nodes[int(key) + offset] = Node(int(key) + offset, label, values)
        for kind in TYPES:
            for source, target in table(kind)[1:]:
                graph.link(Edge(kind, int(source) + offset, int(target) + offset))
        return graph

    def link(self, edge: Edge) -> None:
        self.out[edge.type, edge.source].add(edge.target)
        self.into[edge.type, edge.target].add(edge.source)

    def unlink(self, edge: Edge) -> None:
        self.out[edge.type, edge.source].remove(edge.target)
        self.into[edge.type, edge.target].remove(edge.source)

    def ids(self, label: str) -> list[int]:
        return [node.id for node in self.nodes.values() if node.label == label]

    def edges(self, kind: str) -> list[Edge]:
        return [Edge(kind, source, target) for source in self.nodes for target in sorted(self.out[kind, source])]

    def value(self, node: int, name: str) -> Value:
        return self.nodes[node].properties[name]

    def next_segments(self, segment: int, sensor: int) -> list[int]:
        """The segments that follow `segment` and that `sensor` watches."""
        watched = self.out["connectsTo", segment] & self.into["monitoredBy", sensor]
        return [node for node in watched if self.nodes[node].label == "Segment"]

    def violations(self) -> dict[str, list[Row]]:
        """What queries.cypher must return, with the same columns, sorted."""
        out, into = self.out, self.into
        ways = [
            (route, position, switch)
            for route in self.ids("Route")
            for position in out["follows", route]
            for switch in out["target", position]
        ]
        runs: list[Row] = [(sensor, first) for first in self.ids("Segment") for sensor in out["monitoredBy", first]]
        for _ in range(5):
            runs = [(*run, segment) for run in runs for segment in self.next_segments(run[-1], run[0])]
        found: dict[str, list[Row]] = {
            "PosLength": [(segment,) for segment in self.ids("Segment") if int(self.value(segment, "length")) <= 0],
            "SwitchMonitored": [(switch,) for switch in self.ids("Switch") if not out["monitoredBy", switch]],
            "RouteSensor": [
                (route, position, switch, sensor)
                for route, position, switch in ways
                for sensor in out["monitoredBy", switch] - out["requires", route]
            ],
            "SwitchSet": [
                (route, semaphore, position, switch)
                for route, position, switch in ways
                for semaphore in out["entry", route]
                if self.value(route, "active") and self.value(semaphore, "signal") == "GO"
                if self.value(position, "position") != self.value(switch, "currentPosition")
            ],
            "ConnectedSegments": runs,
            "SemaphoreNeighbor": [
                (semaphore, route1, route2, sensor1, sensor2, track1, track2)
                for route1 in self.ids("Route")
                for semaphore in out["exit", route1]
                for sensor1 in out["requires", route1]
                for track1 in into["monitoredBy", sensor1]
                for track2 in out["connectsTo", track1]
                for sensor2 in out["monitoredBy", track2]
                for route2 in into["requires", sensor2]
                if route2 != route1 and semaphore not in out["entry", route2]
            ],
        }
        return {name: sorted(rows) for name, rows in found.items()}


class Tiling:
    """Disjoint copies of one model. They are produced on demand, so they add nothing to an embedded engine's RSS."""

    def __init__(self, model: str, copies: int) -> None:
        self.base = Graph.read(model)
        self.offsets = range(0, copies * STRIDE, STRIDE)
        self.groups: dict[EdgeGroup, list[Edge]] = {}
        for kind in TYPES:
            for edge in self.base.edges(kind):
                group = EdgeGroup(kind, self.base.nodes[edge.source].label, self.base.nodes[edge.target].label)
                self.groups.setdefault(group, []).append(edge)
        self.node_count = copies * len(self.base.nodes)
        self.edge_count = copies * sum(map(len, self.groups.values()))

    def columns(self, label: str) -> Properties:
        """The properties of a label, `id` first, each with a sample value."""
        return next(self.nodes(label))

    def nodes(self, label: str) -> Iterator[Properties]:
        keys = self.base.ids(label)
        return ({"id": key + offset, **self.base.nodes[key].properties} for offset in self.offsets for key in keys)

    def edges(self, group: EdgeGroup) -> Iterator[tuple[int, int]]:
        return ((edge.source + offset, edge.target + offset) for offset in self.offsets for edge in self.groups[group])
