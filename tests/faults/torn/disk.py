"""A disk that replays a server's record, and can say what a power cut would leave of it at any moment.

A cut keeps all that a finished sync has covered. What it keeps of the rest depends on the model:

  in-order   every write up to some moment, as after a killed process
  no-append  the same, but each file keeps the size that it had at its last sync
  writes     any subset of the unsynced writes, each whole, and of the unsynced changes of names
  blocks     any subset of the unsynced blocks of 4 KiB, and of the unsynced changes of names
"""

import os
import random
import struct
from collections.abc import Iterator
from typing import NamedTuple

MODELS = ["in-order", "no-append", "writes", "blocks"]
EVERYTHING = "everything"
BLOCK = 4096
HEADER = struct.Struct("<cHqI")

Image = dict[str, bytes]


class Event(NamedTuple):
    """Its kind is Write, Truncate, Create, Rename, Unlink, or the Beginning or End of a sync."""

    place: int
    kind: str
    path: str
    number: int
    data: memoryview


def events(record: bytes) -> Iterator[Event]:
    view, place = memoryview(record), 0
    while place < len(view):
        kind, path_length, number, length = HEADER.unpack_from(view, place)
        start = place + HEADER.size + path_length
        path = bytes(view[place + HEADER.size : start]).decode()
        yield Event(place, kind.decode(), path, number, view[start : start + length])
        place = start + length


def put(content: bytearray, offset: int, data: bytes | bytearray | memoryview) -> None:
    content.extend(bytes(max(0, offset - len(content))))
    content[offset : offset + len(data)] = data


def change(content: bytearray, event: Event) -> None:
    if event.kind == "T":
        del content[event.number :]
    put(content, event.number, event.data)


class File:
    def __init__(self, content: bytes = b"") -> None:
        self.synced = bytearray(content)
        self.unsynced: list[Event] = []

    def sync(self, began: int) -> None:
        while self.unsynced and self.unsynced[0].place < began:
            change(self.synced, self.unsynced.pop(0))

    def cut(self, model: str, share: float, rng: random.Random) -> bytes:
        if model == "blocks":
            return self.cut_blocks(share, rng)
        kept = self.unsynced
        if model == "writes":
            kept = [event for event in kept if rng.random() < min(share, 0.8)]
        elif model != EVERYTHING:
            kept = kept[: rng.randint(0, len(kept))]
        content = bytearray(self.synced)
        for event in kept:
            change(content, event)
        return bytes(content[: len(self.synced)] if model == "no-append" else content)

    def cut_blocks(self, share: float, rng: random.Random) -> bytes:
        """A block that reaches the disk has all that was written to it until then."""
        content, cache = bytearray(self.synced), bytearray(self.synced)
        for event in self.unsynced:
            change(cache, event)
            if event.kind == "T" and rng.random() < share:
                change(content, event)
            for block in range(event.number // BLOCK * BLOCK, event.number + len(event.data), BLOCK):
                if event.kind == "W" and rng.random() < share:
                    put(content, block, cache[block : block + BLOCK])
        return bytes(content)


class Renaming(NamedTuple):
    """A change of names in one folder. A name without a file is gone."""

    place: int
    folder: str
    files: dict[str, File | None]


class Disk:
    def __init__(self, image: Image) -> None:
        self.files = {name: File(content) for name, content in image.items()}
        self.synced_names: dict[str, File | None] = dict(self.files)
        self.unsynced_names: list[Renaming] = []
        self.sync_starts: dict[int, int] = {}

    def apply(self, event: Event) -> None:
        if event.kind in "WT":
            self.files[event.path].unsynced.append(event)
        elif event.kind in "CRU":
            self.rename(event)
        elif event.kind == "B":
            self.sync_starts[event.number] = event.place
        elif event.path in self.files:
            self.files[event.path].sync(self.sync_starts.pop(event.number))
        else:
            self.sync_folder(event.path, self.sync_starts.pop(event.number))

    def rename(self, event: Event) -> None:
        files: dict[str, File | None] = {event.path: File() if event.kind == "C" else None}
        old = self.files.pop(event.path, None)
        if event.kind == "R":
            files[bytes(event.data).decode()] = old
        self.files.update({name: file for name, file in files.items() if file})
        self.unsynced_names.append(Renaming(event.place, os.path.dirname(event.path), files))

    def sync_folder(self, folder: str, began: int) -> None:
        for renaming in [each for each in self.unsynced_names if each.place < began and each.folder == folder]:
            self.synced_names.update(renaming.files)
            self.unsynced_names.remove(renaming)

    def cut(self, model: str, rng: random.Random) -> Image:
        share, names = rng.choice([0.5, 0.9, 0.99, 0.998]), dict(self.synced_names)
        for renaming in self.unsynced_names:
            if model not in ("writes", "blocks") or rng.random() < 0.5:
                names.update(renaming.files)
        return {name: file.cut(model, share, rng) for name, file in names.items() if file}
