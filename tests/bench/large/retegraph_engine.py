"""A data folder made by `retegraph import`, and a server on it that is reached with the Neo4j driver."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import neo4j

from .answers import Answer, Rows, TimedOut, repeated
from .dataset import Dataset, Nodes, Table

COLUMN_TYPES = {int: "long", str: "string"}
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("RETEGRAPH_")}


@dataclass(frozen=True)
class Server:
    process_id: int
    session: neo4j.Session
    idle_s: float

    def run(self, query: str) -> Rows:
        try:
            return list(self.session.run(query).values())
        except neo4j.exceptions.Neo4jError as error:
            if "TimedOut" in str(error.code):
                raise TimedOut from error
            raise

    def answers(self, queries: dict[str, str], runs: int) -> dict[str, Answer]:
        return {name: repeated(partial(self.run, query), runs) for name, query in queries.items()}

    def resident_bytes(self) -> int:
        """Once the allocator has had the time to give back what is free."""
        time.sleep(self.idle_s)
        return int(Path(f"/proc/{self.process_id}/status").read_text().split("VmRSS:")[1].split()[0]) * 1024


def import_arguments(dataset: Dataset, table: Table, scratch: Path) -> list[str]:
    if isinstance(table, Nodes):
        flag, keys = "--nodes", f"id:ID({table.name})"
        name = ":".join(filter(None, [table.name, table.extra_label]))
    else:
        flag, keys = "--relationships", f":START_ID({table.source}),:END_ID({table.target})"
        name = table.kind
    header = scratch / f"{table.name}.header.csv"
    header.write_text(keys + "".join(f",{key}:{COLUMN_TYPES[kind]}" for key, kind in table.properties) + "\n")
    return [flag, f"{name}={header},{dataset.file(table)}"]


@dataclass(frozen=True)
class Retegraph:
    binary: Path
    timeout_s: int
    idle_s: float

    @contextmanager
    def imported(self, dataset: Dataset, tables: list[Table]) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="retegraph-") as scratch:
            data = Path(scratch, "data")
            files = [argument for table in tables for argument in import_arguments(dataset, table, Path(scratch))]
            command = [str(self.binary), "import", "--data", str(data), "--id-type", "integer", *files]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=ENVIRONMENT)
            yield data

    @contextmanager
    def serving(self, data: Path) -> Iterator[Server]:
        command = [str(self.binary), "serve", "--data", str(data), "--listen", "127.0.0.1:0", "--log-level", "error"]
        command += ["--query-timeout", str(self.timeout_s)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT) as process:
            try:
                assert process.stdout
                greeting = process.stdout.readline().split()
                if not greeting:
                    raise RuntimeError("the server did not start")
                with neo4j.GraphDatabase.driver(greeting[-1]) as driver, driver.session() as session:
                    yield Server(process.pid, session, self.idle_s)
            finally:
                process.terminate()
