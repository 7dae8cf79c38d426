"""Figures, targets and Markdown tables, written as the Rust parts write them."""

import itertools
import math
from collections.abc import Iterable, Sequence


def percentile(samples: Sequence[float], percent: int) -> float:
    """By nearest rank, so the p99 of fewer than 100 samples is their maximum."""
    return sorted(samples)[math.ceil(len(samples) * percent / 100) - 1]


def median(samples: Sequence[float]) -> float:
    return percentile(samples, 50)


def three_digits(number: float) -> str:
    return f"{number:.{(number < 100) + (number < 10)}f}"


def duration(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{three_digits(seconds * scale)} {unit}"


def spread(seconds: Sequence[float]) -> str:
    return f"{duration(median(seconds))} / {duration(percentile(seconds, 99))}"


def mebibytes(size: float) -> str:
    return f"{three_digits(size)} MiB"


def times(ratio: float) -> str:
    return f"{three_digits(ratio)}\N{MULTIPLICATION SIGN}"


def judged(ratio: float, target: str, is_met: bool) -> list[str]:
    return [times(ratio), f"{target}\N{MULTIPLICATION SIGN}", "met" if is_met else "**missed**"]


def at_least(ratio: float, target: float) -> list[str]:
    return judged(ratio, f"≥ {target}", ratio >= target)


def at_most(ratio: float, target: float) -> list[str]:
    return judged(ratio, f"≤ {target}", ratio <= target)


def print_table(caption: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints each row as it comes."""
    print(caption, end="\n\n")
    for cells in itertools.chain([columns, ["---"] * len(columns)], rows):
        print(f"| {' | '.join(cells)} |", flush=True)
    print(flush=True)
