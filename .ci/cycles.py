"""Fails if the top modules of a crate import each other in a cycle. Takes the crates' root files."""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path


def code_of(file: Path) -> str:
    """Without comments, and without the tests at its end, which may use anything."""
    text = file.read_text().split("#[cfg(test)]\nmod tests {")[0]
    return re.sub(r"//.*", "", text)


def first_names(path: str) -> Iterator[str]:
    """`a` and `d` for a text that starts with `{a::{b, c}, d}`, and `a` for `a::b`."""
    if not path.startswith("{"):
        yield from re.findall(r"^\w+", path)
        return
    depth = 0
    for token in re.finditer(r"([{,])\s*(\w*)|}", path):
        depth += {"{": 1, ",": 0, None: -1}[token[1]]
        if depth == 0:
            return
        if depth == 1 and token[2]:
            yield token[2]


def imports(root: Path) -> dict[str, set[str]]:
    """For each top module, those that it names, also through the root's re-exports."""
    text = code_of(root)
    modules = re.findall(r"\bmod (\w+);", text)
    home = {module: module for module in modules}
    for module, items in re.findall(r"\buse (\w+)::([^;]+);", text):
        if module in modules:
            home.update({name: module for name in re.findall(r"\w+", items) if name not in modules})

    graph: dict[str, set[str]] = {module: set() for module in modules}
    for file in root.parent.rglob("*.rs"):
        parts = file.relative_to(root.parent).with_suffix("").parts
        if parts[0] not in modules or "tests" in parts:
            continue
        depth = len(parts) - (parts[-1] == "mod")
        code = code_of(file)
        for start in re.finditer(rf"\bcrate::|(?<!:)(super::){{{depth}}}", code):
            graph[parts[0]].update(home[name] for name in first_names(code[start.end() :]) if name in home)
        graph[parts[0]].discard(parts[0])
    return graph


def main() -> int:
    status = 0
    for root in map(Path, sys.argv[1:]):
        try:
            TopologicalSorter(imports(root)).prepare()
        except CycleError as error:
            print(f"{root.parent}: these modules import each other: {' -> '.join(reversed(error.args[1]))}")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
