"""Runs one engine through a workload, in a process of its own, and checks what it answered."""

import importlib
import json
import multiprocessing
import os
import signal
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter

from .engine import QUERIES, REWRITES, Engine, Settings
from .model import Row, Tiling
from .workload import Workload


class RunFailed(Exception):
    """An engine failed, or gave a wrong answer."""


@dataclass(frozen=True)
class Options:
    retegraph: Path
    fsync: bool
    budget_s: float
    """The writes stop early after this long."""
    timeout_s: float


@dataclass
class Trace:
    """What an engine answered and how long it took. Times are in seconds."""

    setup: str
    load_s: float = 0
    first_results_s: float = 0
    resident_mib: float = 0
    peak_mib: float = 0
    counts: list[dict[str, int]] = field(default_factory=list)
    """After loading, then after each step."""
    write_one: list[float] = field(default_factory=list)
    write_all: list[float] = field(default_factory=list)
    rows: dict[str, list[Row]] = field(default_factory=dict)


def drive(engine: Engine, workload: Workload, budget_s: float) -> Trace:
    tiling = Tiling(workload.model, workload.copies)
    trace = Trace(engine.start())
    started = perf_counter()
    engine.load(tiling)
    loaded = perf_counter()
    engine.register()
    trace.counts.append({name: engine.count(name) for name in engine.queries})
    ready = perf_counter()
    trace.load_s, trace.first_results_s = loaded - started, ready - loaded

    for step in workload.steps:
        before = perf_counter()
        engine.write(step)
        counts = {step.constraint: engine.count(step.constraint)}
        trace.write_one.append(perf_counter() - before)
        counts |= {name: engine.count(name) for name in engine.queries if name != step.constraint}
        trace.write_all.append(perf_counter() - before)
        trace.counts.append(counts)
        if perf_counter() - ready > budget_s:
            break
    trace.resident_mib, trace.peak_mib = engine.memory_mib("VmRSS"), engine.memory_mib("VmHWM")
    trace.rows = {name: sorted(engine.rows(name)) for name in engine.queries}
    return trace


def work(
    name: str, queries: dict[str, str], workload: Workload, options: Options, scratch: Path, out: Connection
) -> None:
    """The child process. Sends a Trace, or what went wrong."""
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Drasi prints debugging lines while it matches long patterns.
    try:
        # Imported here, so that an embedded engine's resident size holds no other engine.
        module = importlib.import_module(f".{name.lower()}_engine", __package__)
        settings = Settings(scratch, options.fsync, options.retegraph)
        engine: Engine = getattr(module, name[0].upper() + name[1:])(settings, queries)
        try:
            trace = drive(engine, workload, options.budget_s)
        finally:
            engine.close()
        out.send(trace)
    except Exception as error:
        out.send(f"{type(error).__name__}: {error}")


def isolated(name: str, queries: dict[str, str], workload: Workload, options: Options) -> Trace | str:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory(prefix="train-") as scratch, receiver:
        child = context.Process(target=work, args=(name, queries, workload, options, Path(scratch), sender))
        child.start()
        sender.close()
        try:
            if not receiver.poll(options.timeout_s):
                return f"not finished after {options.timeout_s:g} s"
            outcome: Trace | str = receiver.recv()
            return outcome
        except EOFError:
            return "its process died"
        finally:
            assert child.pid is not None
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)  # The child's group holds its server too.
            child.kill()
            child.join()


def mismatches(trace: Trace, workload: Workload) -> list[str]:
    """For each constraint, the first answer that differs from the reference evaluation."""
    expected = [workload.first_counts, *(step.counts for step in workload.steps)]
    moments = ["loading", *(f"step {number} ({step.write})" for number, step in enumerate(workload.steps, 1))]
    last_rows = workload.rows_after(len(trace.write_one))
    found = {}
    for moment, got, wanted in zip(moments, trace.counts, expected, strict=False):
        for name in got:
            if got[name] != wanted[name] and name not in found:
                found[name] = f"{name} after {moment}: counted {got[name]}, expected {wanted[name]}"
    for name, rows in trace.rows.items():
        if rows != last_rows[name]:
            found.setdefault(name, f"{name} after the last step: the counts are right but the rows are not")
    return list(found.values())


def check(name: str, trace: Trace, workload: Workload) -> None:
    if problems := mismatches(trace, workload):
        raise RunFailed("\n".join([f"{name} gave wrong answers:", *problems]))


def measure_from_rust(bench: Path, workload: Workload, options: Options) -> Trace:
    """Has the Rust client do what `drive` does, with fsync."""
    steps = [{"write": step.write, "constraint": step.constraint, "values": step.parameters} for step in workload.steps]
    command = [str(bench), "train-replay", str(workload.copies), "--retegraph", str(options.retegraph)]
    replay = subprocess.run(command, input=json.dumps(steps), stdout=subprocess.PIPE, text=True)
    if replay.returncode != 0:
        raise RunFailed("the Rust client failed")
    trace = Trace("retegraph from Rust: `--durability full`, through its own Bolt client", **json.loads(replay.stdout))
    trace.rows = {name: sorted(map(tuple, rows)) for name, rows in trace.rows.items()}
    check("retegraph from Rust", trace, workload)
    return trace


def measure(name: str, workload: Workload, options: Options) -> Trace:
    queries = {key: REWRITES.get(f"{key} for {name.lower()}", QUERIES[key]) for key in workload.first_counts}
    trace = isolated(name, queries, workload, options)
    if isinstance(trace, str):
        raise RunFailed(f"{name} failed: {trace}")
    check(name, trace, workload)
    if rewritten := [key for key, query in queries.items() if query != QUERIES[key]]:
        trace.setup += f"; rewritten for it: {', '.join(rewritten)}"
    return trace
