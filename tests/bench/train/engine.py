"""What the benchmark asks of an engine, and the code that the adapters share."""

import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from .model import LABELS, Row, Tiling, statements
from .workload import Step

LOOPBACK = "127.0.0.1"
BATCH = 5_000
QUERIES = statements(Path(__file__).with_name("queries.cypher"))
REWRITES = statements(Path(__file__).with_name("rewrites.cypher"))
WRITES = statements(Path(__file__).with_name("writes.cypher"))

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    scratch: Path
    """An empty folder for the engine's files."""
    fsync: bool
    retegraph: Path


class Engine(ABC):
    """Called in this order: start, load, register, then any of write, count and rows, and at last close."""

    def __init__(self, settings: Settings, queries: dict[str, str]) -> None:
        self.settings = settings
        self.queries = queries
        self.process: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def start(self) -> str:
        """Starts the engine empty, and says how it is set up."""

    @abstractmethod
    def load(self, tiling: Tiling) -> None: ...

    def register(self) -> None:  # noqa: B027
        """Declares the constraints, where the engine maintains them."""

    @abstractmethod
    def write(self, step: Step) -> None: ...

    @abstractmethod
    def count(self, constraint: str) -> int:
        """The number of violations, with every earlier write taken into account."""

    @abstractmethod
    def rows(self, constraint: str) -> list[Row]: ...

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def serve(self, command: Sequence[str | Path], port: int) -> None:
        """Starts a server and waits until its port accepts connections."""
        log = self.settings.scratch / "server.log"
        with log.open("wb") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=output, cwd=self.settings.scratch)
        deadline = time.monotonic() + 90
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                socket.create_connection((LOOPBACK, port), 1).close()
                return
            time.sleep(0.05)
        raise RuntimeError(f"the server did not start: {log.read_text()[-300:]}")

    def memory_mib(self, field: str) -> float:
        """VmRSS or VmHWM of the server; of this process, Python included, for an embedded engine."""
        status = Path(f"/proc/{self.process.pid if self.process else 'self'}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024


class CypherEngine(Engine):
    """An engine that takes Cypher writes and, unless a subclass keeps views, evaluates a constraint on each read."""

    @abstractmethod
    def run(self, query: str, parameters: dict[str, Any] | None = None) -> Sequence[Sequence[Any]]:
        """Runs one statement as a transaction of its own and returns all its rows."""

    def create_indexes(self) -> None:
        for label in LABELS:
            self.run(f"CREATE INDEX FOR (n:{label}) ON (n.id)")

    def load(self, tiling: Tiling) -> None:
        self.create_indexes()
        for label in LABELS:
            values = ", ".join(f"{name}: row.{name}" for name in tiling.columns(label))
            for nodes in batches(tiling.nodes(label)):
                self.run(f"UNWIND $rows AS row CREATE (:{label} {{{values}}})", {"rows": nodes})
        for group in tiling.groups:
            query = (
                f"UNWIND $rows AS row MATCH (a:{group.source_label} {{id: row.a}}) "
                f"MATCH (b:{group.target_label} {{id: row.b}}) CREATE (a)-[:{group.type}]->(b)"
            )
            for edges in batches(tiling.edges(group)):
                self.run(query, {"rows": [{"a": a, "b": b} for a, b in edges]})

    def write(self, step: Step) -> None:
        self.run(WRITES[step.write], step.parameters)

    def count(self, constraint: str) -> int:
        return int(self.run(counting(self.queries[constraint]))[0][0])

    def rows(self, constraint: str) -> list[Row]:
        return [tuple(row) for row in self.run(self.queries[constraint])]


def counting(query: str) -> str:
    """Counts a query's rows. The columns stay, since FalkorDB merges matches that differ only in unread variables."""
    pattern, _, columns = query.rpartition("RETURN")
    return f"{pattern}WITH{columns} RETURN count(*)"


def batches(items: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(items)
    while batch := list(islice(rest, BATCH)):
        yield batch


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])
