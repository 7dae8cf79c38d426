"""Times `export` and `copy` beside `import` on one generated graph, with their memory, and prints a Markdown table."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from compare import CHECK, finish, generate


@dataclass
class Run:
    seconds: float
    peak_bytes: int
    server_growth: int


def status_bytes(process: int, field: str) -> int:
    return int(Path(f"/proc/{process}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024


def timed(command: list[str], folder: Path, server: int) -> Run:
    # This sets the server's peak back to its present size.
    Path(f"/proc/{server}/clear_refs").write_text("5")
    before, started = status_bytes(server, "VmRSS"), time.perf_counter()
    _, peak = finish(command, folder)
    return Run(time.perf_counter() - started, peak, status_bytes(server, "VmHWM") - before)


def serve(binary: str, folder: Path, data: str) -> tuple[subprocess.Popen[str], str]:
    command = [binary, "serve", "--data", data, "--listen", "127.0.0.1:0", "--log-level", "error"]
    server = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True)
    assert server.stdout
    return server, server.stdout.readline().split()[-1]


def check_and_remove(binary: str, folder: Path, data: str, expected: list[int]) -> None:
    server, uri = serve(binary, folder, data)
    try:
        output, _ = finish([binary, "shell", "--uri", uri, "--format", "csv", CHECK], folder)
    finally:
        server.terminate()
        server.wait()
    if [int(field) for field in output.splitlines()[1].split(",")] != expected:
        sys.exit(f"{data} has {output}, and not {expected}")
    shutil.rmtree(folder / data)


def measure(binary: str, folder: Path, rounds: int, expected: list[int]) -> dict[str, list[Run]]:
    load = [binary, "import", "--id-type", "integer", "--nodes", "Person=people.csv"]
    load += ["--relationships", "KNOWS=knows.csv", "--data"]
    finish([*load, "original"], folder)
    server, uri = serve(binary, folder, "original")
    commands = {
        "import": [*load, "imported"],
        "export --format csv": [binary, "export", "--uri", uri, "--format", "csv", "--to", "tables"],
        "export --format cypher": [binary, "export", "--uri", uri, "--format", "cypher", "--to", "graph.cypher"],
        "copy": [binary, "copy", "--from", uri, "--data", "copied"],
    }
    runs: dict[str, list[Run]] = {name: [] for name in commands}
    try:
        for _ in range(rounds):
            for name, command in commands.items():
                runs[name].append(timed(command, folder, server.pid))
            finish([binary, "import", "--data", "returned", "@tables/import.args"], folder)
            for data in ("copied", "returned"):
                check_and_remove(binary, folder, data, expected)
            for name in ("imported", "tables"):
                shutil.rmtree(folder / name)
    finally:
        server.terminate()
        server.wait()
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of retegraph")
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    flags = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("RETEGRAPH_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory() as scratch:
        with ProcessPoolExecutor(1) as pool:
            expected = pool.submit(generate, Path(scratch), flags.nodes).result()
        runs = measure(str(flags.binary.resolve()), Path(scratch), flags.rounds, expected)
    seconds = {name: statistics.median(run.seconds for run in own) for name, own in runs.items()}
    print("| Command | Time | Beside `import` | Elements a second | Its peak memory | Growth of the server |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, own in runs.items():
        cells = [
            f"`{name}`",
            f"{seconds[name]:.2f} s",
            f"{seconds[name] / seconds['import']:.2f}\N{MULTIPLICATION SIGN}",
            f"{(flags.nodes + expected[0]) / seconds[name] / 1e6:.2f} million",
            f"{max(run.peak_bytes for run in own) / 2**20:.0f} MiB",
            f"{max(run.server_growth for run in own) / 2**20:.0f} MiB",
        ]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
