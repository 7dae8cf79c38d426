"""Power cuts on a disk that keeps only some of the writes that were not yet synced.

`recorder.c` notes what a server does to its folder while a client commits, and `disk.py` makes crash images of that.
Each image is opened with the product. It must hold exactly some commit, no older than the last that was acknowledged.
The first round starts from a store of format 1, so its migration is cut too. Each later round starts from a crash image
of the one before, so recovery is cut too. Further writers and a subscriber, in `bystanders.py`, run beside that client.
Their commits must be there too, and the subscriber must be able to resume on each image.

Three controls must be caught, or the run fails: a synced write to the log that is dropped, the same without the file
`last-commit`, and a checkpoint whose files are never synced. It needs Linux, `cc` and the package `neo4j`.
"""

import argparse
import collections
import itertools
import os
import random
import re
import select
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import neo4j
from bystanders import Bystanders
from disk import EVERYTHING, MODELS, Disk, Event, Image, events

HERE = Path(__file__).parent
FIXTURE_NODES = 104
# Little enough that kept commits are removed too.
KEEP_COMMITS = {"RETEGRAPH_KEEP_COMMITS": "96MiB"}

# A node's text repeats the number of the commit that wrote it. So a state is a commit for each id.
WRITE = "MERGE (h:Head) SET h.k = $k WITH h UNWIND $ids AS id MERGE (n:N {id: id}) SET n.k = $k, n.text = $text"
DELETE = "MERGE (h:Head) SET h.k = $k WITH h UNWIND $ids AS id MATCH (n:N {id: id}) DELETE n"
READ = """
OPTIONAL MATCH (h:Head) OPTIONAL MATCH (n:N)
WITH h, collect(n.id * 1000000 + CASE WHEN toInteger(right(n.text, 8)) = n.k THEN n.k ELSE 0 END) AS nodes
RETURN coalesce(h.k, 0), nodes, COUNT { (other WHERE NOT other:N|Head|Side) }
"""


class Scale(NamedTuple):
    rounds: int
    nodes: int
    commits_per_start: int
    moments_per_round: int


FULL = Scale(rounds=3, nodes=10_000, commits_per_start=80, moments_per_round=75)
QUICK = Scale(rounds=2, nodes=3000, commits_per_start=10, moments_per_round=9)


class Commit(NamedTuple):
    deletes: bool
    ids: list[int]
    text_bytes: int


class Verdict(NamedTuple):
    word: str
    detail: str = ""
    commit: int = 0


class RefusedError(Exception):
    pass


class Server:
    def __init__(self, binary: Path, data: Path, variables: dict[str, str]) -> None:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("RETEGRAPH_")}
        command = [str(binary), "serve", "--data", str(data), "--listen", "127.0.0.1:0", "--log-level", "off"]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=inherited | KEEP_COMMITS | variables
        )
        self.driver = neo4j.GraphDatabase.driver(self.await_address(), auth=None)

    def await_address(self) -> str:
        assert self.process.stdout
        said = ""
        while not (found := re.search(r"(bolt://127\.0\.0\.1:\d+)\n", said)):
            is_ready = select.select([self.process.stdout], [], [], 120)[0]
            piece = os.read(self.process.stdout.fileno(), 4096) if is_ready else b""
            if not piece:
                self.process.kill()
                self.process.communicate()
                raise RefusedError(" ".join(said.split())[-200:] if is_ready else "it hangs")
            said += piece.decode(errors="replace")
        return found[1]

    def run(self, query: str, parameters: dict[str, Any] | None = None) -> list[list[Any]]:
        with self.driver.session() as session:
            return session.run(query, parameters).values()

    def end(self, how: Callable[["subprocess.Popen[bytes]"], None]) -> None:
        self.driver.close()
        how(self.process)
        self.process.communicate()


def workload(nodes: int, rng: random.Random) -> Iterator[Commit]:
    """Large rewrites and deletes, which bring checkpoints about, with small commits during those."""
    while True:
        yield Commit(False, list(range(nodes)), 1600)
        for _ in range(3):
            for count in rng.choices([1, 20, 200, 900], [8, 4, 2, 1], k=rng.randint(3, 12)):
                first = rng.randrange(nodes - count)
                ids = rng.choice([rng.sample(range(nodes), count), list(range(first, first + count))])
                yield Commit(rng.random() < 0.1, ids, rng.choice([40, 400, 1600, 4000]))
            ids = rng.choice([list(range(nodes * 2 // 3)), [id for id in range(nodes) if id // 64 % 5 < 3]])
            yield Commit(rng.random() < 0.6, ids, 1600)


def state_after(commits: list[Commit]) -> list[int]:
    state: dict[int, int] = {}
    for number, commit in enumerate(commits, 1):
        for id in commit.ids:
            state[id] = 0 if commit.deletes else number
    return sorted(id * 1_000_000 + number for id, number in state.items() if number)


def read_folder(folder: Path) -> Image:
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write_folder(folder: Path, image: Image) -> None:
    for name, content in (image | {"scratch-left/db": b"half of a file"}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def replay(base: Image, record: list[Event], is_kept: Callable[[Event], bool]) -> Disk:
    disk = Disk(base)
    for event in filter(is_kept, record):
        disk.apply(event)
    return disk


def choose_moments(record: list[Event], count: int, rng: random.Random) -> set[int]:
    """Moments just before a sync ends, when most is unsynced. Starts, commits and the rest each get a third."""
    starts = [event.place for event in record if (event.kind, event.path) == ("E", "RETEGRAPH")]
    kinds = collections.defaultdict(list)
    for event in record:
        if event.kind == "E" or event.kind == "U":
            kind = "start" if event.place <= starts[0] else "commit" if event.path.endswith(".log") else "other"
            kinds[kind].append(event.place)
    return {place for places in kinds.values() for place in rng.sample(places, min(len(places), count // 3))}


class Trial:
    def __init__(self, binary: Path, scratch: Path, scale: Scale, seed: int) -> None:
        self.binary, self.scratch, self.scale, self.rng = binary, scratch, scale, random.Random(seed)
        self.commits: list[Commit] = []
        self.tally: collections.Counter[tuple[str, str]] = collections.Counter()
        self.checkpoints = 0
        self.bystanders = Bystanders(scratch)
        self.recorder = scratch / "recorder.so"
        subprocess.run(["cc", "-O1", "-shared", "-fPIC", "-o", self.recorder, HERE / "recorder.c"], check=True)

    def work(self, base: Image) -> tuple[list[Event], list[tuple[int, int]]]:
        """Returns the record, and for each commit the length that the record had at its acknowledgement."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            data, log = Path(folder) / "data", Path(folder) / "record"
            write_folder(data, base)
            variables = {"LD_PRELOAD": str(self.recorder), "TORN_ROOT": str(data), "TORN_RECORD": str(log)}
            acknowledged = [(0, len(self.commits))]
            self.bystanders = Bystanders(log)
            commits = workload(self.scale.nodes, self.rng)
            for _ in range(2):
                server = Server(self.binary, data, variables)
                try:
                    server.run("CREATE INDEX by_id IF NOT EXISTS FOR (n:N) ON (n.id)")
                    with self.bystanders.beside(server.driver):
                        for _ in range(self.scale.commits_per_start):
                            self.commit(server, next(commits))
                            acknowledged.append((log.stat().st_size, len(self.commits)))
                            time.sleep(0.02)
                finally:
                    server.end(subprocess.Popen.terminate)
            record = list(events(log.read_bytes()))
            if replay(base, record, lambda _: True).cut(EVERYTHING, self.rng) != read_folder(data):
                sys.exit("not measured: the record does not rebuild the real folder, so the recorder misses a call")
        self.checkpoints += sum((event.kind, event.path) == ("R", "checkpoint.new") for event in record)
        return record, acknowledged

    def commit(self, server: Server, commit: Commit) -> None:
        self.commits.append(commit)
        k = len(self.commits)
        parameters = {"k": k, "ids": commit.ids, "text": f"{k:08}" * (commit.text_bytes // 8)}
        server.run(DELETE if commit.deletes else WRITE, parameters)

    def judge(self, image: Image, acknowledged: int, place: int = 0) -> Verdict:
        """`place` is the length of the record at the cut."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            write_folder(Path(folder), image)
            try:
                server = Server(self.binary, Path(folder), {"LD_PRELOAD": str(self.recorder)})
            except RefusedError as refusal:
                return Verdict("refused", str(refusal))
            try:
                [[k, nodes, others]] = server.run(READ)
                fault = self.bystanders.fault(server.driver, place)
            finally:
                server.end(subprocess.Popen.kill)
        if k < acknowledged:
            return Verdict("lost", f"commit {acknowledged} was acknowledged, and the image has {k}")
        if sorted(nodes) != state_after(self.commits[:k]) or others != FIXTURE_NODES:
            return Verdict("lost", f"the nodes are not those of commit {k}")
        return Verdict("lost", fault) if fault else Verdict("ok", commit=k)

    def controls(self, base: Image, record: list[Event], acknowledged: list[tuple[int, int]]) -> list[str]:
        # The dropped commit must be in the log alone.
        def is_folded(start: int, end: int) -> bool:
            return any(event.kind == "R" and start <= event.place < end for event in record)

        spans = itertools.pairwise(acknowledged[1:])
        (start, _), (end, k) = next((a, b) for a, b in spans if not is_folded(a[0], b[0]))

        def is_dropped(event: Event) -> bool:
            return event.place >= end or (event.place >= start and event.kind == "W" and event.path.endswith(".log"))

        image = replay(base, record, lambda event: not is_dropped(event)).cut(EVERYTHING, self.rng)
        unguarded = {name: content for name, content in image.items() if name != "last-commit"}
        unsynced = replay(base, record, lambda event: not (event.kind in "BE" and event.path.endswith(".sled")))
        cases = [(image, k), (unguarded, k), (unsynced.cut("no-append", self.rng), acknowledged[-1][1])]
        return [self.judge(*case).word for case in cases]

    def cut(self, base: Image, record: list[Event], acknowledged: list[tuple[int, int]]) -> tuple[Image, int]:
        """Judges the crash images of a round. Returns the last that is sound, with its commit."""
        moments, disk, sound = choose_moments(record, self.scale.moments_per_round, self.rng), Disk(base), (base, 0)
        running: collections.deque[tuple[Future[Verdict], str, Image]] = collections.deque()

        def collect(left: int) -> None:
            nonlocal sound
            while len(running) > left:
                future, model, image = running.popleft()
                verdict = future.result()
                self.tally[model, verdict.word] += 1
                if verdict.word == "ok":
                    sound = image, verdict.commit
                else:
                    print(f"  {model}: {verdict.word}: {verdict.detail}", flush=True)

        with ThreadPoolExecutor(2) as pool:
            for event in record:
                for model in MODELS if event.place in moments else []:
                    newest = max(k for length, k in acknowledged if length <= event.place)
                    image = disk.cut(model, self.rng)
                    running.append((pool.submit(self.judge, image, newest, event.place), model, image))
                    collect(left=2)
                disk.apply(event)
            collect(left=0)
        return sound

    def run(self) -> bool:
        with tarfile.open(HERE / "../../data/format-1/store.tar.gz") as fixture:
            members = ((member.name, fixture.extractfile(member)) for member in fixture)
            base = {name.removeprefix("store/"): file.read() for name, file in members if file}
        controls: list[str] = []
        for _ in range(self.scale.rounds):
            record, acknowledged = self.work(base)
            controls = controls or self.controls(base, record, acknowledged)
            base, k = self.cut(base, record, acknowledged)
            del self.commits[k:]
        for model in MODELS:
            print(f"{model:10}", ", ".join(f"{self.tally[model, word]} {word}" for word in ["ok", "refused", "lost"]))
        bad = sum(count for (_, word), count in self.tally.items() if word != "ok")
        print(f"the subscriber has resumed {Bystanders.resumes} times")
        print(f"controls: {', '.join(controls)}")
        print(f"{bad} of {self.tally.total()} crash images are bad, over {self.checkpoints} checkpoints")
        return bad == 0 and controls == ["refused", "lost", "refused"] and self.checkpoints > self.scale.rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path, help="the retegraph binary")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="some dozens of images, and not some hundreds")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        trial = Trial(flags.binary.resolve(), Path(scratch).resolve(), QUICK if flags.quick else FULL, flags.seed)
        sys.exit(0 if trial.run() else 1)


if __name__ == "__main__":
    main()
