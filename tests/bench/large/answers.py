"""Timed answers to queries, and how those of two engines are compared."""

import math
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from train.report import duration

Rows = list[list[Any]]
LONG_RUN_S = 10
"""A query that takes this long is not repeated: a warm-up would change little."""


class TimedOut(Exception):
    """A statement was stopped at the time limit."""


class WrongRows(Exception):
    """An answer differs from its reference."""


@dataclass(frozen=True)
class Answer:
    seconds: float
    rows: Rows | None
    """None after a timeout. The seconds are then a lower bound."""

    @property
    def timed_out(self) -> bool:
        return self.rows is None

    def __str__(self) -> str:
        return f"timed out after {duration(self.seconds)}" if self.timed_out else duration(self.seconds)


def once(run: Callable[[], Rows]) -> Answer:
    started = perf_counter()
    try:
        rows = run()
    except TimedOut:
        rows = None
    return Answer(perf_counter() - started, rows)


def repeated(run: Callable[[], Rows], runs: int) -> Answer:
    """The median of `runs` runs after a warm-up. With none, the warm-up itself."""
    first = once(run)
    if runs == 0 or first.timed_out or first.seconds > LONG_RUN_S:
        return first
    answers = [once(run) for _ in range(runs)]
    for answer in answers:
        check("a repeated query", answer, first)
    return sorted(answers, key=lambda answer: answer.seconds)[runs // 2]


def geometric_mean(answers: Iterable[Answer]) -> float:
    return statistics.geometric_mean(answer.seconds for answer in answers)


def is_same(ours: object, theirs: object) -> bool:
    """Engines add floats in different orders."""
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-9)
    return ours == theirs


def check(name: str, answer: Answer, reference: Answer, query: str = "") -> None:
    """The order counts if `query` asks for one. There is nothing to compare after a timeout."""
    if answer.rows is None or reference.rows is None:
        return
    rows, expected = (side if "ORDER BY" in query else sorted(side) for side in (answer.rows, reference.rows))
    if len(rows) != len(expected):
        raise WrongRows(f"{name}: {len(rows)} rows, expected {len(expected)}")
    for row, wanted in zip(rows, expected, strict=True):
        if len(row) != len(wanted) or not all(map(is_same, row, wanted)):
            raise WrongRows(f"{name}: the row {row}, expected {wanted}")
