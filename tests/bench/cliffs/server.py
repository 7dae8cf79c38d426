"""Servers on copies of a data folder, and the CPU time that they spend."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import neo4j

ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("RETEGRAPH_")}
FLAGS = "--listen 127.0.0.1:0 --durability relaxed --max-memory 3GiB --query-timeout 10 --log-level off"
SETTLE_S = 0.2

Parameters = Mapping[str, object]


@dataclass(frozen=True)
class Server:
    process_id: int
    session: neo4j.Session

    def run(self, statement: str, parameters: Parameters | None = None) -> list[list[object]]:
        return list(self.session.run(statement, dict(parameters or {})).values())

    def cpu_seconds(self) -> float:
        """Of all its threads so far. Linux derives the id of that clock from the process's."""
        return time.clock_gettime(~self.process_id << 3 | 2)

    def seconds(self, statement: str) -> float:
        before = self.cpu_seconds()
        self.run(statement)
        return self.cpu_seconds() - before

    def query_seconds(self, query: str) -> float:
        """The first run also compiles."""
        return min(self.seconds(f"CYPHER views=off {query}") for _ in range(2))


@contextmanager
def serving(binary: Path, data: Path) -> Iterator[Server]:
    command = [str(binary), "serve", "--data", str(data), *FLAGS.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT) as process:
        try:
            assert process.stdout
            greeting = process.stdout.readline().split()
            if not greeting:
                raise RuntimeError("the server did not start")
            with neo4j.GraphDatabase.driver(greeting[-1]) as driver, driver.session() as session:
                yield Server(process.pid, session)
        finally:
            process.terminate()


@contextmanager
def serving_copy(binary: Path, data: Path) -> Iterator[Server]:
    with tempfile.TemporaryDirectory(prefix="cliffs-") as scratch:
        copy = shutil.copytree(data, Path(scratch, "data"))
        with serving(binary, copy) as server:
            # What the first write after a start costs is no fault of a view.
            server.run("CREATE (:Scratch)")
            server.run("MATCH (n:Scratch) DELETE n")
            time.sleep(SETTLE_S)
            yield server
