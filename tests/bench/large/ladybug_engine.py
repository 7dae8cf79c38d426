"""Ladybug, embedded in a process of its own, with a database on disk and a thread for each core."""

import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from decimal import Decimal
from functools import partial
from multiprocessing import get_context
from typing import Any

import ladybug

from .answers import Answer, Rows, TimedOut, repeated
from .dataset import Dataset, Nodes, Table

COLUMN_TYPES = {int: "INT64", str: "STRING"}


def definition(table: Table) -> str:
    properties = "".join(f", {name} {COLUMN_TYPES[kind]}" for name, kind in table.properties)
    if isinstance(table, Nodes):
        return f"CREATE NODE TABLE {table.name}(id INT64{properties}, PRIMARY KEY (id))"
    return f"CREATE REL TABLE {table.name}(FROM {table.source} TO {table.target}{properties})"


def run(connection: ladybug.Connection, query: str) -> Rows:
    try:
        result: Any = connection.execute(query)
    except RuntimeError as error:
        if "Interrupted" in str(error):
            raise TimedOut from error
        raise
    # A sum of integers has 128 bits, and comes as a Decimal.
    return [[int(cell) if isinstance(cell, Decimal) else cell for cell in row] for row in result.get_all()]


def load_and_run(dataset: Dataset, tables: list[Table], queries: list[str], runs: int, timeout_s: int) -> list[Answer]:
    with tempfile.TemporaryDirectory(prefix="ladybug-") as scratch:
        with ladybug.Database(f"{scratch}/graph") as database, ladybug.Connection(database) as connection:
            for table in tables:
                run(connection, definition(table))
                run(connection, f"COPY {table.name} FROM '{dataset.file(table)}' (header=false)")
            run(connection, "CHECKPOINT")
            connection.set_query_timeout(timeout_s * 1000)
            answers = [repeated(partial(run, connection, query), runs) for query in queries]
        return answers


@dataclass(frozen=True)
class Ladybug:
    timeout_s: int
    reuses_answers: bool

    def answers(self, dataset: Dataset, tables: list[Table], queries: dict[str, str], runs: int) -> dict[str, Answer]:
        """They are kept beside the dataset's files, by the query's text."""
        path = dataset.folder / f"ladybug-{ladybug.__version__}-{runs}-runs.json"
        kept = json.loads(path.read_text()) if path.exists() else {}
        missing = [query for query in queries.values() if not self.reuses_answers or query not in kept]
        if missing:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                answers = pool.submit(load_and_run, dataset, tables, missing, runs, self.timeout_s).result()
            kept |= dict(zip(missing, map(asdict, answers), strict=True))
            path.write_text(json.dumps(kept))
        return {name: Answer(**kept[query]) for name, query in queries.items()}
