"""What the generators of graphs share. A generator loads a graph, and returns the writes to measure on it."""

from collections.abc import Callable, Iterable, Sequence
from random import Random

from .server import Parameters, Server

Generator = Callable[[Server, Random], list[str]]


def nodes(server: Server, labels: str, rows: Iterable[Parameters]) -> None:
    """The first label gets an index on `id`."""
    server.run(f"UNWIND $rows AS row CREATE (n:{labels}) SET n = row", {"rows": list(rows)})
    server.run(f"CREATE INDEX IF NOT EXISTS FOR (n:{labels.split(':')[0]}) ON (n.id)")


def edges(server: Server, start: str, kind: str, end: str, rows: Iterable[Sequence[object]]) -> None:
    """Rows are (start id, end id) or (start id, end id, properties)."""
    ends = f"MATCH (a:{start} {{id: row[0]}}), (b:{end} {{id: row[1]}})"
    create = f"CREATE (a)-[e:{kind}]->(b) SET e = coalesce(row[2], {{}})"
    server.run(f"UNWIND $rows AS row {ends} {create}", {"rows": [list(row) for row in rows]})


def skewed(rng: Random, count: int, power: float = 2) -> int:
    """A number below `count`. The higher the power, the more often it is small."""
    return int(count * rng.random() ** power)


def link(start: str, relationship: str, end: str, ids: Sequence[object]) -> str:
    return f"MATCH (a:{start} {{id: {ids[0]}}}), (b:{end} {{id: {ids[1]}}}) CREATE (a)-[:{relationship}]->(b)"


def on_link(start: str, kind: str, end: str, ids: Sequence[object], action: str) -> str:
    """The action sees the relationship as `r`."""
    return f"MATCH (:{start} {{id: {ids[0]}}})-[r:{kind}]->(:{end} {{id: {ids[1]}}}) {action}"


def on_node(label: str, node_id: int, action: str) -> str:
    """The action sees the node as `n`."""
    return f"MATCH (n:{label} {{id: {node_id}}}) {action}"
