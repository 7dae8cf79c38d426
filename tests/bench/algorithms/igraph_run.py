"""One run of each algorithm in igraph, for the part `algorithms`.

Reads the edges from standard input, as a JSON list of [source, target, weight]. Prints the time of building the graph,
and for each algorithm its time and a number that sums up its result.
"""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import igraph


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def sum_of_least_members(components: Iterable[list[int]]) -> float:
    return float(sum(min(members) * len(members) for members in components))


def main() -> None:
    edges = json.load(sys.stdin)
    # A node without edges is in no row. Numbers are given in order, so the least member stays the least.
    nodes = sorted({end for edge in edges for end in edge[:2]})
    numbers = {node: number for number, node in enumerate(nodes)}
    pairs = [(numbers[source], numbers[target]) for source, target, _ in edges]
    weights = [float(weight) for _, _, weight in edges]
    building, graph = timed(lambda: igraph.Graph(n=len(nodes), edges=pairs, directed=True))

    results = {"building": (building, 0.0)}
    for name, mode in [("components", "weak"), ("strongComponents", "strong")]:
        seconds, found = timed(partial(graph.connected_components, mode))
        results[name] = (seconds, sum_of_least_members([nodes[member] for member in part] for part in found))
    seconds, distances = timed(lambda: graph.distances(numbers[0], weights=weights)[0])
    results["distances"] = (seconds, sum(distance for distance in distances if math.isfinite(distance)))
    seconds, scores = timed(graph.pagerank)
    results["pageRank"] = (seconds, sum(node * score for node, score in zip(nodes, scores, strict=True)))
    json.dump(results, sys.stdout)


main()
