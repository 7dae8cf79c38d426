"""Ladybug, embedded, with a database on disk."""

import csv
from collections.abc import Iterable
from typing import Any

import ladybug

from .engine import CypherEngine, counting
from .model import LABELS, TYPES, Tiling

COLUMN_TYPES = {int: "INT64", str: "STRING", bool: "BOOLEAN"}


class Ladybug(CypherEngine):
    def start(self) -> str:
        self.database = ladybug.Database(str(self.settings.scratch / "train"))
        self.connection = ladybug.Connection(self.database)
        return f"Ladybug {ladybug.__version__}: embedded, WAL synced per commit, loaded with COPY"

    def run(self, query: str, parameters: dict[str, Any] | None = None) -> list[list[Any]]:
        result: Any = self.connection.execute(query, parameters or {})
        return list(result.get_all())

    def register(self) -> None:
        """The client keeps plans only for statements with parameters, so the counts are prepared here."""
        self.prepared = {
            name: ladybug.PreparedStatement(self.connection, counting(query)) for name, query in self.queries.items()
        }

    def count(self, constraint: str) -> int:
        result: Any = self.connection.execute(self.prepared[constraint])
        return int(result.get_next()[0])

    def load(self, tiling: Tiling) -> None:
        """Loads with COPY, which is this engine's bulk path. The primary keys are its indexes."""
        for label in LABELS:
            columns = ", ".join(f"{name} {COLUMN_TYPES[type(value)]}" for name, value in tiling.columns(label).items())
            self.run(f"CREATE NODE TABLE {label}({columns}, PRIMARY KEY (id))")
            self.copy(label, (node.values() for node in tiling.nodes(label)))
        for kind in TYPES:
            groups = [group for group in tiling.groups if group.type == kind]
            ends = ", ".join(f"FROM {group.source_label} TO {group.target_label}" for group in groups)
            self.run(f"CREATE REL TABLE {kind}({ends})")
            for group in groups:
                self.copy(kind, tiling.edges(group), f", from='{group.source_label}', to='{group.target_label}'")

    def copy(self, table: str, rows: Iterable[Iterable[object]], options: str = "") -> None:
        path = self.settings.scratch / "rows.csv"
        with path.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
        self.run(f"COPY {table} FROM '{path}' (header=false{options})")
