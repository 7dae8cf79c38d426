"""The tables' cells for answers, of which any may have timed out."""

from collections.abc import Iterable

from train.report import at_most, duration, print_table, three_digits, times

from .answers import Answer, geometric_mean

RATIO_COLUMNS = ("ratio", "target", "result")


def ratio_cells(ratio: float, target: float | None, over: Iterable[Answer], under: Iterable[Answer]) -> list[str]:
    """A timeout among the answers `over` or `under` the line makes the ratio a bound."""
    may_be_higher, may_be_lower = (any(answer.timed_out for answer in side) for side in (over, under))
    cells = [times(ratio), "", ""] if target is None else at_most(ratio, target)
    if may_be_higher and may_be_lower:
        cells[0] = "unknown"
    elif may_be_higher or may_be_lower:
        cells[0] = f"{'>' if may_be_higher else '<'} {cells[0]}"
    if target is not None and may_be_higher:
        cells[2] = "**missed**"
    return cells


def print_queries(caption: str, ours: dict[str, Answer], peer: dict[str, Answer], target: float | None) -> None:
    def row(name: str) -> list[str]:
        answer, reference = ours[name], peer[name]
        rows = reference.rows or answer.rows or []
        shown = f"{rows[0][0]:,}" if len(rows) == 1 and len(rows[0]) == 1 else f"{len(rows):,} rows"
        ratio = ratio_cells(answer.seconds / reference.seconds, None, [answer], [reference])
        return [name, f"{shown}, unchecked" if reference.timed_out else shown, str(answer), str(reference), *ratio]

    our_mean, peer_mean = geometric_mean(ours.values()), geometric_mean(peer.values())
    ratio = ratio_cells(our_mean / peer_mean, target, ours.values(), peer.values())
    mean = ["geometric mean", "", duration(our_mean), duration(peer_mean), *ratio]
    print_table(caption, ("query", "answer", "retegraph", "Ladybug", *RATIO_COLUMNS), [*map(row, ours), mean])


def bytes_each(size: int, count: int, target: int | None) -> list[str]:
    """The cells for the bytes, the target and the result."""
    if target is None:
        return [three_digits(size / count), "", ""]
    return [three_digits(size / count), f"≤ {target}", "met" if size / count <= target else "**missed**"]
