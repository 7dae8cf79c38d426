"""What a view of SNB's query 14 adds to a write of the update stream.

Two servers take each write in turn, one with views and one without. The difference for one view would be lost in the
noise of the writes, so there are several, each between other persons, and the difference is divided among them.
"""

import statistics
import time
from dataclasses import dataclass
from pathlib import Path
from random import Random

from train.report import duration, print_table

from . import snb_data
from .server import Server, serving_copy
from .snb_data import LDBC, Insert, statement

VIEWS = 10
TARGET = 100
WORDINGS = {
    "with a `CALL` subquery": statement(LDBC / "snb-reads.cypher", "IC14:"),
    "with comprehensions": statement(Path(__file__).with_name("snb_14.cypher"), "SNB"),
}


@dataclass(frozen=True)
class Costs:
    """Times are mean seconds. `added_s` and `operators_s` are for one view and one write."""

    writes: int
    query_s: float
    write_s: float
    added_s: float
    operators_s: float
    has_wrong_rows: bool

    @property
    def is_met(self) -> bool:
        return not self.has_wrong_rows and self.added_s * TARGET <= self.query_s

    def cells(self) -> list[str]:
        seconds = [self.query_s, self.write_s, max(self.added_s, 0), self.operators_s, self.query_s / TARGET]
        result = "**wrong rows**" if self.has_wrong_rows else "met" if self.is_met else "**missed**"
        return [f"{self.writes:,}", *map(duration, seconds), result]


def queries(server: Server, wording: str, seed: int) -> list[str]:
    persons = server.run("MATCH (p:Person) WHERE (p)-[:KNOWS]-() RETURN p.id ORDER BY p.id")
    ids = [str(row[0]) for row in Random(seed).sample(persons, 2 * VIEWS)]
    return [wording.replace("$person1Id", ids[i]).replace("$person2Id", ids[VIEWS + i]) for i in range(VIEWS)]


def operator_seconds(server: Server) -> float:
    return float(str(server.run("SHOW VIEWS YIELD timeMs RETURN sum(timeMs)")[0][0])) / 1000


def measure(plain: Server, viewed: Server, wording: str, stream: list[Insert], seed: int, budget_s: float) -> Costs:
    texts = queries(plain, wording, seed)
    for number, text in enumerate(texts):
        viewed.run(f"CREATE VIEW v{number} AS {text}")
    query_seconds = [plain.query_seconds(text) for text in texts]

    operators_s = -operator_seconds(viewed)
    plain_s, viewed_s = -plain.cpu_seconds(), -viewed.cpu_seconds()
    deadline = time.monotonic() + budget_s
    writes = 0
    while writes < len(stream) and time.monotonic() < deadline:
        for server in (plain, viewed) if writes % 2 else (viewed, plain):
            server.run(*stream[writes])
        writes += 1
    plain_s += plain.cpu_seconds()
    viewed_s += viewed.cpu_seconds()
    operators_s += operator_seconds(viewed)

    query_seconds += [plain.query_seconds(text) for text in texts]
    expected = [plain.run(f"CYPHER views=off {text}") for text in texts]
    return Costs(
        writes,
        query_s=statistics.mean(query_seconds),
        write_s=plain_s / writes,
        added_s=(viewed_s - plain_s) / writes / VIEWS,
        operators_s=operators_s / writes / VIEWS,
        has_wrong_rows=[viewed.run(f"CALL view.v{number}()") for number in range(VIEWS)] != expected,
    )


def report(binary: Path, snb: Path, scratch: Path, seed: int, budget_s: float) -> list[Costs]:
    data = scratch / "snb"
    snb_data.load(binary, snb, data)
    stream = snb_data.inserts(snb)
    found = {}
    for name, wording in WORDINGS.items():
        with serving_copy(binary, data) as plain, serving_copy(binary, data) as viewed:
            found[name] = measure(plain, viewed, wording, stream, seed, budget_s)
    print_table(
        f"SNB's query 14, as means over {VIEWS} pairs of persons and over the {len(stream):,} writes of the update "
        f"stream, or those of its first {budget_s:.0f} s. What a view adds must be at most 1/{TARGET} of the query. "
        "The time in its operators is by the wall clock, as `SHOW VIEWS` gives it.",
        ("wording", "writes", "query", "write with no view", "a view adds", "in its operators", "target", "result"),
        [[name, *costs.cells()] for name, costs in found.items()],
    )
    return list(found.values())
