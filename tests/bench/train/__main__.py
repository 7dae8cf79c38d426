"""How soon after a small write are the violation counts right again?

Each engine loads copies of a railway model and then gets the same seeded inject and repair writes. After each write
it reports the count of the constraint that the write was aimed at ("write+one"), then the counts of the others
("write+all"). Every count, and at the end every row, is checked against an evaluation in plain Python.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from .engine import QUERIES
from .model import Tiling
from .report import at_least, at_most, duration, mebibytes, median, print_table, spread
from .runner import Options, RunFailed, Trace, measure, measure_from_rust
from .workload import plan

MODEL = "repair-2"
STEPS = 240
FROM_RUST = "retegraph from Rust"
TARGET_COLUMNS = ("work", "retegraph", "peer", "ratio", "target", "result")


def run_engines(args: argparse.Namespace, peers: list[str], copies: int, fsync: bool) -> dict[str, Trace]:
    """Runs retegraph and the peers that are asked for, and prints their figures."""
    names = [name for name in ("retegraph", *peers) if name == "retegraph" or args.only.lower() in name.lower()]
    options = Options(args.retegraph.resolve(), fsync, budget_s=5 if args.quick else 90, timeout_s=1200)
    workload, tiling = plan(MODEL, copies, list(QUERIES), STEPS, args.seed), Tiling(MODEL, copies)
    traces = {name: measure(name, workload, options) for name in names}
    if fsync:
        traces = {FROM_RUST: measure_from_rust(args.bench.resolve(), workload, options)} | traces

    def row(name: str, trace: Trace) -> list[str]:
        first = [name, duration(trace.load_s), duration(trace.first_results_s), str(len(trace.write_one))]
        memory = f"{mebibytes(trace.resident_mib)} ({mebibytes(trace.peak_mib)})"
        return [*first, spread(trace.write_one), spread(trace.write_all), memory]

    print_table(
        f"{copies} copies, {tiling.node_count + tiling.edge_count:,} nodes and edges. Times are median / p99.",
        ("engine", "load", "first results", "writes", "write+one", "write+all", "resident (peak)"),
        (row(name, trace) for name, trace in traces.items()),
    )
    print(*(f"- {trace.setup}." for trace in traces.values()), "", sep="\n", flush=True)
    return traces


def faster(work: str, ours: float, peer: float, target: float) -> list[str]:
    return [work, duration(ours), duration(peer), *at_least(peer / ours, target)]


def faster_each(work: str, ours: list[float], peer: list[float], target: float) -> list[str]:
    return [work, spread(ours), spread(peer), *at_least(median(peer) / median(ours), target)]


def leaner(work: str, ours: Trace, peer: Trace, target: float) -> list[str]:
    sizes = ours.resident_mib, peer.resident_mib
    return [work, *map(mebibytes, sizes), *at_most(sizes[0] / sizes[1], target)]


def durable(args: argparse.Namespace) -> Iterator[list[str]]:
    copies = 4 if args.quick else 130
    traces = run_engines(args, ["Ladybug", "FalkorDB"], copies, fsync=True)
    ours, from_rust = traces["retegraph"], traces[FROM_RUST]
    if peer := traces.get("Ladybug"):
        yield faster_each("write+all, faster than Ladybug", ours.write_all, peer.write_all, 500)
        yield faster_each("write+all from Rust, faster than Ladybug", from_rust.write_all, peer.write_all, 1000)
        yield faster("first results, faster than Ladybug", ours.first_results_s, peer.first_results_s, 2)
        yield leaner("memory with six views, of Ladybug's", ours, peer, 0.5)
    if peer := traces.get("FalkorDB"):
        yield faster_each("write+all, faster than FalkorDB", ours.write_all, peer.write_all, 500)
        yield leaner("memory with six views, of FalkorDB's with none (an aim)", ours, peer, 1)
        yield faster("loading from Python, faster than FalkorDB", ours.load_s, peer.load_s, 5)
        yield faster("loading from Rust, faster than FalkorDB from Python", from_rust.load_s, peer.load_s, 5)


def relaxed(args: argparse.Namespace) -> Iterator[list[str]]:
    traces = run_engines(args, ["Drasi"], 1 if args.quick else 13, fsync=False)
    if peer := traces.get("Drasi"):
        yield faster_each("write+one, faster than Drasi", traces["retegraph"].write_one, peer.write_one, 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="use small sizes")
    parser.add_argument("--only", default="", metavar="TEXT", help="run only the peers whose name contains this")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--retegraph", type=Path, default="target/release/retegraph", metavar="FILE", help="the server")
    parser.add_argument(
        "--bench", type=Path, default="target/release/retegraph-bench", metavar="FILE", help="the Rust client"
    )
    args = parser.parse_args()
    sections: dict[str, Callable[[argparse.Namespace], Iterator[list[str]]]] = {
        "with fsync": durable,
        "with relaxed durability": relaxed,
    }
    for title, section in sections.items():
        print(f"## Train Benchmark {title}\n", flush=True)
        try:
            if rows := list(section(args)):
                print_table("Against the targets:", TARGET_COLUMNS, rows)
        except RunFailed as failure:
            sys.exit(str(failure))


if __name__ == "__main__":
    main()
