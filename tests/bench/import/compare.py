"""Times `retegraph import` beside Ladybug's COPY, on the same generated files, and prints a Markdown table."""

import argparse
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

RELATIONSHIPS_PER_NODE = 4
TARGET_PER_SECOND = 1_000_000
CHECK = "MATCH (a:Person)-[k:KNOWS]->(b:Person) RETURN count(*), sum(a.age * k.since + b.age)"


@dataclass
class Run:
    load_seconds: float
    ready_seconds: float
    peak_bytes: int
    disk_bytes: int
    answer: list[int]


def generate(folder: Path, nodes: int) -> list[int]:
    """Writes the two files, and returns the answer to CHECK. Ids are sparse and ends are random."""
    numbers = random.Random(1)
    people = [(key, numbers.randrange(18, 90)) for key in numbers.sample(range(10**12), nodes)]
    with (folder / "people.csv").open("w") as file:
        file.write("id:ID,name,age:int,score:double\n")
        file.writelines(f"{key},person {key:x},{age},{numbers.random():.4f}\n" for key, age in people)
    total = 0
    with (folder / "knows.csv").open("w") as file:
        file.write(":START_ID,:END_ID,since:int\n")
        for _ in range(nodes * RELATIONSHIPS_PER_NODE):
            (start, start_age), (end, end_age) = numbers.choices(people, k=2)
            since = numbers.randrange(1990, 2025)
            file.write(f"{start},{end},{since}\n")
            total += start_age * since + end_age
    return [nodes * RELATIONSHIPS_PER_NODE, total]


def finish(command: list[str], folder: Path) -> tuple[str, int]:
    """Returns a command's output and its peak resident size."""
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(f"{command} failed")
    return output, usage.ru_maxrss * 1024


def remove_store(folder: Path) -> int:
    """Returns the bytes that it took on disk."""
    size = sum(file.stat().st_blocks * 512 for file in (folder / "store").rglob("*"))
    shutil.rmtree(folder / "store")
    return size


def run_retegraph(binary: str, folder: Path) -> Run:
    files = ["--nodes", "Person=people.csv", "--relationships", "KNOWS=knows.csv"]
    started = time.perf_counter()
    _, peak = finish([binary, "import", "--data", "store", "--id-type", "integer", *files], folder)
    loaded = time.perf_counter()
    serve = [binary, "serve", "--data", "store", "--listen", "127.0.0.1:0", "--log-level", "error"]
    with subprocess.Popen(serve, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            uri = server.stdout.readline().split()[-1]
            ready = time.perf_counter()
            output, _ = finish([binary, "shell", "--uri", uri, "--format", "csv", CHECK], folder)
        finally:
            server.terminate()
    answer = [int(field) for field in output.splitlines()[1].split(",")]
    return Run(loaded - started, ready - started, peak, remove_store(folder), answer)


def run_ladybug(folder: Path) -> Run:
    (folder / "store").mkdir()
    output, peak = finish([sys.executable, str(Path(__file__).resolve().with_name("ladybug_copy.py")), CHECK], folder)
    seconds, *answer = output.split()
    return Run(float(seconds), float(seconds), peak, remove_store(folder), [int(field) for field in answer])


def print_row(engine: str, runs: list[Run], elements: int) -> None:
    times = [run.load_seconds for run in runs]
    load = statistics.median(times)
    cells = [
        engine,
        f"{load:.2f} s ({min(times):.2f} to {max(times):.2f})",
        f"{elements / load / 1e6:.2f} million",
        f"{statistics.median(run.ready_seconds for run in runs):.2f} s",
        f"{statistics.median(run.peak_bytes for run in runs) / 2**20:.0f} MiB",
        f"{statistics.median(run.disk_bytes for run in runs) / 2**20:.0f} MiB",
    ]
    print(f"| {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of retegraph")
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    flags = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("RETEGRAPH_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # In a process of its own, since a child's peak memory starts from the size of its parent.
        with ProcessPoolExecutor(1) as pool:
            expected = pool.submit(generate, folder, flags.nodes).result()
        rounds = [
            (run_retegraph(str(flags.binary.resolve()), folder), run_ladybug(folder)) for _ in range(flags.rounds)
        ]
    if any(run.answer != expected for both in rounds for run in both):
        sys.exit(f"expected {expected}, but the runs were {rounds}")
    elements = flags.nodes + expected[0]
    print(f"{elements:,} elements, {os.cpu_count()} cores. The target is {TARGET_PER_SECOND:,} elements a second.\n")
    print("| Engine | Load | Elements a second | Until it takes queries | Peak memory of the load | Disk |")
    print("| --- | --- | --- | --- | --- | --- |")
    print_row("`retegraph import`", [both[0] for both in rounds], elements)
    print_row(f"Ladybug {version('ladybug')}, `COPY`", [both[1] for both in rounds], elements)


if __name__ == "__main__":
    main()
