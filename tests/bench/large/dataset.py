"""A generated graph as CSV files without headers, and what each engine needs to know to load them."""

import hashlib
import inspect
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyarrow.csv

Column = Any
"""A NumPy array. The type checker runs without NumPy."""
Random = Any
"""A `numpy.random.Generator`."""

Generator = Callable[[int, Random], Iterator[tuple[str, list[Column]]]]
"""From a size to the columns of each table, by the table's name."""


@dataclass(frozen=True)
class Nodes:
    """The first column is the integer `id`."""

    name: str
    properties: tuple[tuple[str, type], ...] = ()
    extra_label: str = ""


@dataclass(frozen=True)
class Relationships:
    """The first two columns are the ids of the ends."""

    name: str
    source: str
    kind: str
    target: str
    properties: tuple[tuple[str, type], ...] = ()


Table = Nodes | Relationships


@dataclass(frozen=True)
class Dataset:
    folder: Path

    def file(self, table: Table) -> Path:
        return self.folder / f"{table.name}.csv"

    def count(self, tables: list[Table]) -> int:
        return sum(int(self.file(table).with_suffix(".count").read_text()) for table in tables)


def write_tables(generator: Generator, size: int, seed: int, folder: Path) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    for name, columns in generator(size, np.random.default_rng(seed)):
        table = pyarrow.table({str(number): column for number, column in enumerate(columns)})
        pyarrow.csv.write_csv(table, folder / f"{name}.csv", options)
        (folder / f"{name}.count").write_text(str(len(table)))


def generate(generator: Generator, size: int, seed: int, cache: Path) -> Dataset:
    """The folder's name has a digest of the code, so that a changed generator never finds stale files."""
    code = Path(inspect.getfile(generator)).read_bytes() + Path(__file__).read_bytes()
    folder = cache / f"{generator.__name__}-{size}-seed{seed}-{hashlib.sha256(code).hexdigest()[:8]}"
    if not folder.exists():
        unfinished = folder.with_suffix(".unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_tables, generator, size, seed, unfinished).result()
        unfinished.rename(folder)
    return Dataset(folder)


def skewed(random: Random, choices: int, count: int, power: float) -> Column:
    """Numbers below `choices`. The most popular share `s` of them gets `s ** (1 / power)` of the picks."""
    return random.permutation(choices)[(random.random(count) ** power * choices).astype(np.int64)]


def distinct_pairs(sources: Column, targets: Column) -> list[Column]:
    keys = np.unique(sources.astype(np.int64) << 32 | targets)
    return [keys >> 32, keys & 0xFFFFFFFF]
