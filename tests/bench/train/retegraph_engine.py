"""retegraph, reached with the Neo4j driver."""

from pathlib import Path
from typing import Any

import neo4j

from .engine import LOOPBACK, CypherEngine, free_port
from .model import Row


class Retegraph(CypherEngine):
    def start(self) -> str:
        port, durability = free_port(), "full" if self.settings.fsync else "relaxed"
        command: list[str | Path] = [self.settings.retegraph, "serve", "--data", self.settings.scratch / "data"]
        self.serve([*command, "--listen", f"{LOOPBACK}:{port}", "--durability", durability], port)
        self.driver = neo4j.GraphDatabase.driver(f"bolt://{LOOPBACK}:{port}")
        self.session = self.driver.session()
        return f"retegraph: `--durability {durability}`, through the Python driver with neo4j-rust-ext"

    def run(self, query: str, parameters: dict[str, Any] | None = None) -> list[list[Any]]:
        return list(self.session.run(query, parameters).values())

    def register(self) -> None:
        for name, query in self.queries.items():
            self.run(f"CREATE VIEW {name} AS {query}")

    def count(self, constraint: str) -> int:
        return int(self.run(f"FROM {constraint} RETURN count(*)")[0][0])

    def rows(self, constraint: str) -> list[Row]:
        return [tuple(row) for row in self.run(f"CALL view.{constraint}()")]
