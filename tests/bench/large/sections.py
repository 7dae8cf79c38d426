"""What is measured. Each public method of `Benchmark` prints one section."""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from time import perf_counter

from train.model import statements
from train.report import at_most, duration, mebibytes, print_table, three_digits

from . import hierarchy, payments, social
from .answers import Answer, check, geometric_mean, once
from .dataset import Dataset, Generator, generate
from .ladybug_engine import Ladybug
from .report import RATIO_COLUMNS, bytes_each, print_queries, ratio_cells
from .retegraph_engine import Retegraph

HERE = Path(__file__).parent
FOUR = statements(HERE / "four.cypher")
OTHERS = statements(HERE / "others.cypher")
LSQB_FILE = (HERE / "../../ldbc/lsqb.cypher").read_text()
LSQB = dict(re.findall(r"^// (Q\d):.*?\n(.*?);", LSQB_FILE, flags=re.MULTILINE | re.DOTALL))
LSQB_FOR_LADYBUG = statements(HERE / "lsqb_ladybug.cypher")
REACHABILITY = "MATCH (s:Staff)-[:IN*]->(t:Team) RETURN DISTINCT s.id, t.id"
MIB = 2**20


@dataclass(frozen=True)
class FourQueries:
    elements: int
    started_bytes: int
    queried_bytes: int
    answers: dict[str, Answer]


def check_all(queries: dict[str, str], ours: dict[str, Answer], peer: dict[str, Answer]) -> None:
    for name, answer in ours.items():
        check(name, answer, peer[name], queries[name])


@dataclass(frozen=True)
class Benchmark:
    retegraph: Retegraph
    ladybug: Ladybug
    cache: Path
    seed: int
    shrink: int
    """Every graph has its full size over this."""
    runs: int

    def _dataset(self, generator: Generator, full_size: int) -> Dataset:
        return generate(generator, full_size // self.shrink, self.seed, self.cache)

    def _payments(self, scale: int = 1) -> Dataset:
        return self._dataset(payments.payments, scale * 1_000_000)

    def _measure_four(self, dataset: Dataset) -> FourQueries:
        with self.retegraph.imported(dataset, payments.TABLES) as data, self.retegraph.serving(data) as server:
            started_bytes = server.resident_bytes()
            answers = server.answers(FOUR, self.runs)
            return FourQueries(dataset.count(payments.TABLES), started_bytes, server.resident_bytes(), answers)

    @cached_property
    def _our_four(self) -> FourQueries:
        ours = self._measure_four(self._payments())
        check_all(FOUR, ours.answers, self._peer_four)
        return ours

    @cached_property
    def _peer_four(self) -> dict[str, Answer]:
        return self.ladybug.answers(self._payments(), payments.TABLES, FOUR, self.runs)

    def four_queries(self) -> None:
        ours = self._our_four
        print_queries(f"The four queries, on {ours.elements:,} elements.", ours.answers, self._peer_four, 1)
        sizes = {"after the start": ours.started_bytes, "after the queries": ours.queried_bytes}
        print_table(
            "Memory with no views.",
            ("moment", "resident", "bytes for each element", "target", "result"),
            ([moment, mebibytes(size / MIB), *bytes_each(size, ours.elements, 60)] for moment, size in sizes.items()),
        )

    def views(self) -> None:
        peer = self._peer_four
        views = {name: name.replace(" ", "_") for name in FOUR}
        with self.retegraph.imported(self._payments(), payments.TABLES) as data:
            with self.retegraph.serving(data) as server:
                fills = server.answers({name: f"CREATE VIEW {views[name]} AS {FOUR[name]}" for name in FOUR}, runs=0)
                reads = {name: f"CALL view.{views[name]}()" for name in FOUR if not fills[name].timed_out}
                check_all(FOUR, server.answers(reads, runs=0), peer)
                resident = server.resident_bytes()
            started = perf_counter()
            with self.retegraph.serving(data) as server:
                server.run("MATCH (p:Person) RETURN p.name LIMIT 1")
                first_s = perf_counter() - started
                answers = server.answers(reads, runs=0)
                all_s = perf_counter() - started
        check_all(FOUR, answers, peer)
        total_s = sum(answer.seconds for answer in peer.values())

        def row(work: str, seconds: float, target: float | None, parts: list[Answer]) -> list[str]:
            return [work, duration(seconds), *ratio_cells(seconds / total_s, target, parts, peer.values())]

        filled = list(fills.values())
        print_table(
            f"The four queries as views, over the {duration(total_s)} that Ladybug takes to run them all. "
            f"With the views, {mebibytes(resident / MIB)} are resident.",
            ("work", "retegraph", *RATIO_COLUMNS),
            [
                *([f"fill {name}", str(fill), "", "", ""] for name, fill in fills.items()),
                row("fill all four", sum(fill.seconds for fill in filled), 1.5, filled),
                row("restart, to the first answer of a query", first_s, 1, filled),
                row("restart, until every view has answered", all_s, None, [*filled, *answers.values()]),
            ],
        )

    def other_queries(self) -> None:
        dataset = self._payments()
        with self.retegraph.imported(dataset, payments.TABLES) as data, self.retegraph.serving(data) as server:
            ours = server.answers(OTHERS, self.runs)
        peer = self.ladybug.answers(dataset, payments.TABLES, OTHERS, self.runs)
        check_all(OTHERS, ours, peer)
        print_queries("Other queries on the graph of the four.", ours, peer, None)

    def reachability(self) -> None:
        dataset = self._dataset(hierarchy.hierarchy, 300_000)
        with self.retegraph.imported(dataset, hierarchy.TABLES) as data, self.retegraph.serving(data) as server:
            before = server.resident_bytes()
            fill = once(partial(server.run, f"CREATE VIEW above AS {REACHABILITY}"))
            if fill.timed_out:
                print(f"Filling `{REACHABILITY}` {fill}.\n")
                return
            growth = server.resident_bytes() - before
            [[shown]] = server.run("SHOW VIEWS YIELD memory")
            digest = "FROM above YIELD `s.id` AS s, `t.id` AS t RETURN count(*), sum((s + 1) * (t + 1) % 1000003)"
            answer = once(partial(server.run, digest))
        staff, teams = hierarchy.reachable(dataset)
        check("reachability", answer, Answer(0, [[len(staff), int(((staff + 1) * (teams + 1) % 1_000_003).sum())]]))
        print_table(
            f"`{REACHABILITY}` as a view: {len(staff):,} rows, filled in {fill}.",
            ("measure", "size", "bytes for each row", "target", "result"),
            [
                ["growth of the resident size", mebibytes(growth / MIB), *bytes_each(growth, len(staff), 100)],
                ["`SHOW VIEWS`", mebibytes(shown / MIB), *bytes_each(shown, len(staff), None)],
            ],
        )

    def lsqb(self) -> None:
        dataset = self._dataset(social.social, 10_000)
        with self.retegraph.imported(dataset, social.TABLES) as data, self.retegraph.serving(data) as server:
            ours = server.answers(LSQB, self.runs)
        peer = self.ladybug.answers(dataset, social.LADYBUG_TABLES, LSQB_FOR_LADYBUG, self.runs)
        check_all(LSQB, ours, peer)
        print_queries(f"LSQB's queries, on {dataset.count(social.TABLES):,} elements.", ours, peer, 1)

    def ten_times(self) -> None:
        dataset = self._payments(scale=10)
        small, large = self._our_four, self._measure_four(dataset)
        peer = self.ladybug.answers(dataset, payments.TABLES, FOUR, runs=0)
        check_all(FOUR, large.answers, peer)

        def time_row(name: str, before: list[Answer], after: list[Answer], target: float | None) -> list[str]:
            each = geometric_mean(before) / small.elements, geometric_mean(after) / large.elements
            cells = (f"{three_digits(seconds * 1e9)} ns" for seconds in each)
            return [name, *cells, *ratio_cells(each[1] / each[0], target, after, before)]

        sizes = small.started_bytes / small.elements, large.started_bytes / large.elements
        print_table(
            "The four queries at ten times the size. Time and memory are for each element.",
            ("work", f"{small.elements:,} elements", f"{large.elements:,} elements", *RATIO_COLUMNS),
            [
                *(time_row(name, [small.answers[name]], [large.answers[name]], None) for name in FOUR),
                time_row("geometric mean", list(small.answers.values()), list(large.answers.values()), 1.5),
                ["memory", *(f"{three_digits(size)} bytes" for size in sizes), *at_most(sizes[1] / sizes[0], 1.5)],
            ],
        )
        if unchecked := [name for name, answer in peer.items() if answer.timed_out]:
            print(f"Unchecked, since Ladybug timed out: {', '.join(unchecked)}.\n")
