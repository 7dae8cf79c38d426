"""Is a view ever a worse deal than its query, or one spelling of a query far slower than another?

Times are the server's CPU time, so a busy machine moves them little.
"""

import argparse
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from train.report import duration, print_table

from . import snb_14
from .cases import Case, read_cases
from .measure import Runner, shortfalls

SECTIONS = {"kinds": "Kinds of queries", "fields": "Attack paths, fraud rings, recommendations and permissions"}
COLUMNS = ("case", "rows", "query", "other spelling", "fill", "median write", "worst write", "result")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="follow SNB's update stream for 3 s, not 30")
    only = "run only the cases with this in their name, their graph's or their section's: kinds, fields, query 14"
    parser.add_argument("--only", default="", metavar="TEXT", help=only)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--retegraph", type=Path, default="target/release/retegraph", metavar="FILE", help="the binary")
    return parser.parse_args()


def rows(runner: Runner, cases: list[Case], short: list[str]) -> Iterator[list[str]]:
    """Adds the names of the cases that fall short to `short`."""
    for case in cases:
        outcome, control_s = runner.outcome(case), runner.control_seconds(case)
        missed = shortfalls(case, outcome, control_s)
        if missed:
            short.append(case.name)
        seconds = [control_s if name == "other spelling" else outcome.seconds.get(name) for name in COLUMNS[2:-1]]
        yield [
            case.name,
            "" if outcome.rows is None else f"{outcome.rows:,}",
            *("" if each is None else duration(each) for each in seconds),
            f"**missed**: {'; '.join(missed)}" if missed else "met",
        ]


def report(runner: Runner, caption: str, cases: list[Case]) -> None:
    short: list[str] = []
    print_table(f"{caption}.", COLUMNS, rows(runner, cases, short))
    print(f"{len(short)} of {len(cases)} cases fall short.\n", flush=True)


def main() -> None:
    args = parse_arguments()
    binary = args.retegraph.resolve()
    logging.getLogger("neo4j.notifications").setLevel(logging.ERROR)
    sections = {section: read_cases(f"{section}.cypher") for section in SECTIONS}
    print("## Cliffs\n")
    print("Times are the server's CPU time. A fill may take 5 times as long as the query (or 50 ms), the median write")
    print("a tenth (or 1 ms), the worst write twice (or 5 ms), and the query 3 times the other spelling (or 1 ms).\n")
    with tempfile.TemporaryDirectory(prefix="cliffs-") as scratch:
        by_name = {case.name: case for cases in sections.values() for case in cases}
        runner = Runner(binary, args.seed, Path(scratch), by_name)
        for section, cases in sections.items():
            if chosen := [case for case in cases if args.only in f"{section} {case.graph} {case.name}"]:
                report(runner, SECTIONS[section], chosen)
        wrong = [name for name, outcome in runner.outcomes.items() if outcome.wrong_rows]

        if args.only in "query 14":
            root = os.environ.get("RETEGRAPH_TEST_DATA")
            if root and Path(root, "snb").is_dir():
                found = snb_14.report(binary, Path(root, "snb"), Path(scratch), args.seed, 3 if args.quick else 30)
                wrong += ["query 14" for costs in found if costs.has_wrong_rows]
            else:
                print("Skipped query 14: RETEGRAPH_TEST_DATA must name a folder that holds `snb/`.\n")
    if wrong:
        sys.exit(f"wrong rows from {', '.join(wrong)}")


if __name__ == "__main__":
    main()
