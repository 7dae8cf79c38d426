"""Runs a case on a server of its own, and holds its times against the targets."""

import statistics
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

import neo4j
from train.report import duration

from . import field_graphs, kind_graphs
from .cases import Case
from .server import Server, serving, serving_copy

GRAPHS = kind_graphs.GRAPHS | field_graphs.GRAPHS


@dataclass
class Outcome:
    rows: int | None = None
    # The CPU seconds of "query", "spelling", "fill", "median write" and "worst write", as far as it got.
    seconds: dict[str, float] = field(default_factory=dict)
    failure: str | None = None
    wrong_rows: str | None = None


def bag(server: Server, query: str) -> Counter[str]:
    return Counter(map(repr, server.run(query)))


def differ(case: Case, one: Counter[str], other: Counter[str]) -> bool:
    return one.total() != other.total() if case.is_a_choice else one != other


def measure(server: Server, case: Case, writes: list[str]) -> Outcome:
    outcome = Outcome()
    query = f"CYPHER views=off {case.query}"
    step = "the equal spelling"
    try:
        if case.equal_spelling:
            outcome.seconds["spelling"] = server.query_seconds(case.equal_spelling)
        step = "the query"
        outcome.seconds["query"] = server.query_seconds(case.query)
        rows = bag(server, query)
        outcome.rows = rows.total()
        if case.equal_spelling and differ(case, rows, bag(server, f"CYPHER views=off {case.equal_spelling}")):
            outcome.wrong_rows = "the spellings differ"
        if not case.as_view:
            return outcome
        step = "the fill"
        outcome.seconds["fill"] = server.seconds(f"CREATE VIEW v AS {case.query}")
        step = "a write"
        costs = [server.seconds(write) for write in writes]
        outcome.seconds |= {"median write": statistics.median(costs), "worst write": max(costs)}
        step = "the check"
        if differ(case, bag(server, "CALL view.v()"), bag(server, query)):
            outcome.wrong_rows = "the view differs from its query"
    except neo4j.exceptions.Neo4jError as error:
        outcome.failure = f"{step}: {str(error.code).split('.')[-1]}"
    return outcome


def shortfalls(case: Case, outcome: Outcome, control_s: float | None) -> list[str]:
    """Each limit has a floor, below which a time says more about the connection than about the plan."""
    if fault := outcome.wrong_rows or outcome.failure:
        return [fault]
    query_s = outcome.seconds["query"]
    limits = {}
    if control_s is not None:
        limits["query"] = max(3 * control_s, 0.001)
    if case.as_view:
        limits["fill"] = max(5 * query_s, 0.05)
        if not case.changes_all:
            limits["median write"] = max(query_s / 10, 0.001)
        limits["worst write"] = max(2 * query_s, 0.005)
    return [f"{name} over {duration(limit)}" for name, limit in limits.items() if outcome.seconds[name] > limit]


@dataclass
class Runner:
    """Builds each graph once, and measures each case once."""

    binary: Path
    seed: int
    scratch: Path
    cases: dict[str, Case]
    writes: dict[str, list[str]] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)

    def outcome(self, case: Case) -> Outcome:
        data = self.scratch / case.graph
        if case.graph not in self.writes:
            with serving(self.binary, data) as server:
                self.writes[case.graph] = GRAPHS[case.graph](server, Random(self.seed))
        if case.name not in self.outcomes:
            with serving_copy(self.binary, data) as server:
                self.outcomes[case.name] = measure(server, case, self.writes[case.graph])
        return self.outcomes[case.name]

    def control_seconds(self, case: Case) -> float | None:
        """The time of the other spelling, if there is one and it ran."""
        if case.like:
            return self.outcome(self.cases[case.like]).seconds.get("query")
        return self.outcome(case).seconds.get("spelling")
