"""How fast is work on the whole of a large graph, and how much memory does it take?

retegraph and Ladybug load the same generated files and take turns on all cores. Their rows must be equal.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import ladybug

from .answers import LONG_RUN_S, WrongRows
from .ladybug_engine import Ladybug
from .retegraph_engine import Retegraph
from .sections import Benchmark

RUNS = 3
SECTIONS = {
    "four queries": Benchmark.four_queries,
    "views": Benchmark.views,
    "other queries": Benchmark.other_queries,
    "reachability": Benchmark.reachability,
    "lsqb": Benchmark.lsqb,
    "ten times": Benchmark.ten_times,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="use small sizes")
    only = f"run only the sections whose name contains this: {', '.join(SECTIONS)}"
    parser.add_argument("--only", default="", metavar="TEXT", help=only)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--retegraph", type=Path, default="target/release/retegraph", metavar="FILE", help="the binary")
    parser.add_argument("--timeout", type=int, metavar="SECONDS", help="for each statement (default: 120, or 10)")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep the generated files and Ladybug's answers here")
    parser.add_argument("--reuse-ladybug", action="store_true", help="take Ladybug's rows and times from the cache")
    args = parser.parse_args()
    if args.reuse_ladybug and not args.cache:
        parser.error("--reuse-ladybug needs --cache")
    return args


def main() -> None:
    args = parse_arguments()
    sections = [section for name, section in SECTIONS.items() if args.only.lower() in name]
    if not sections:
        return
    timeout_s = args.timeout or (10 if args.quick else 120)
    print("## Large graphs\n")
    print(f"A query's time is the median of {RUNS} runs after a warm-up, or one run if that takes over {LONG_RUN_S} s.")
    origin = "Its figures may be from an earlier run." if args.reuse_ladybug else "It is measured in this run."
    print(f"Ladybug {ladybug.__version__} is embedded, on all cores. {origin}\n", flush=True)
    with tempfile.TemporaryDirectory(prefix="large-") as scratch:
        benchmark = Benchmark(
            Retegraph(args.retegraph.resolve(), timeout_s, idle_s=1 if args.quick else 5),
            Ladybug(timeout_s, args.reuse_ladybug),
            cache=Path(args.cache or scratch).resolve(),
            seed=args.seed,
            shrink=50 if args.quick else 1,
            runs=RUNS,
        )
        try:
            for section in sections:
                section(benchmark)
        except WrongRows as wrong:
            sys.exit(f"wrong rows from {wrong}")


if __name__ == "__main__":
    main()
