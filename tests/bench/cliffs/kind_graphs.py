"""The graphs of `kinds.cypher`. Their writes only add."""

from random import Random

from .loading import Generator, edges, link, nodes, on_node, skewed
from .server import Server


def network(server: Server, rng: Random) -> list[str]:
    """8,000 hosts, 32,000 links with hubs and cycles; 20 entries, 20 vaults, 1 gateway.

    Half of the writes are random links. The others hang a new leaf under a hub, which changes no path to a vault.
    """
    count = 8000
    hosts = ({"id": i, "name": f"host-{i}", "entry": i % 400 == 399, "vault": i % 400 == 200} for i in range(count))
    nodes(server, "Host", hosts)
    edges(server, "Host", "LINK", "Host", [(i % count, skewed(rng, count, 1.5)) for i in range(3 * count)])
    edges(server, "Host", "LINK", "Host", [(skewed(rng, 20), i) for i in range(count)])
    server.run("MATCH (h:Host {id: 200}) SET h:Gateway")
    writes = []
    for i in range(5):
        writes.append(link("Host", "LINK", "Host", (skewed(rng, count), skewed(rng, count))))
        writes.append(on_node("Host", i, f"CREATE (n)-[:LINK]->(:Host {{id: {count + i}}})"))
    return writes


def payments(server: Server, rng: Random) -> list[str]:
    """10,000 wallets and 25,000 payments, each both as a node (SENDS, TO) and as a relationship (PAYS)."""
    count = 10_000
    order = rng.sample(range(count), count)

    def payment() -> tuple[int, int, dict[str, int]]:
        payer, payee = skewed(rng, count, 1.5), order[skewed(rng, count, 1.5)]
        return payer, payee, {"at": rng.randrange(10**6), "sum": rng.randint(100, 1000)}

    made = [payment() for _ in range(25_000)]
    nodes(server, "Wallet", [{"id": i} for i in range(count)])
    nodes(server, "Payment", [{"id": i, **row[2]} for i, row in enumerate(made)])
    edges(server, "Wallet", "SENDS", "Payment", [(row[0], i) for i, row in enumerate(made)])
    edges(server, "Payment", "TO", "Wallet", [(i, row[1]) for i, row in enumerate(made)])
    edges(server, "Wallet", "PAYS", "Wallet", made)
    writes = []
    for payer, payee, values in (payment() for _ in range(10)):
        properties = f"{{at: {values['at']}, sum: {values['sum']}}}"
        as_relationship = link("Wallet", f"PAYS {properties}", "Wallet", (payer, payee))
        writes.append(f"{as_relationship}, (a)-[:SENDS]->(:Payment {properties})-[:TO]->(b)")
    return writes


def shop(server: Server, rng: Random) -> list[str]:
    """600 buyers, 8,000 items in 12 aisles, 60,000 reviews. The writes are reviews by buyer 0."""
    nodes(server, "Buyer", [{"id": i} for i in range(600)])
    nodes(server, "Item", [{"id": i} for i in range(8000)])
    nodes(server, "Aisle", [{"id": i} for i in range(12)])
    edges(server, "Item", "IN", "Aisle", [(i, skewed(rng, 12)) for i in range(8000)])
    reviews = [(i % 600, skewed(rng, 8000, 3), {"stars": rng.randint(1, 5)}) for i in range(60_000)]
    edges(server, "Buyer", "REVIEWED", "Item", reviews)
    written = [(rng.randrange(8000), rng.randint(1, 5)) for _ in range(10)]
    return [link("Buyer", f"REVIEWED {{stars: {stars}}}", "Item", (0, item)) for item, stars in written]


def company(server: Server, rng: Random) -> list[str]:
    """20,000 staff in 1,000 nested teams. Team 990 is small. The writes add one person to it."""
    nodes(server, "Team", [{"id": i, "code": f"team-{i}"} for i in range(1000)])
    nodes(server, "Staff", [{"id": i, "grade": i % 7} for i in range(20_000)])
    edges(server, "Team", "PART_OF", "Team", [(i, skewed(rng, i, 1)) for i in range(1, 1000)])
    edges(server, "Staff", "PART_OF", "Team", [(i % 20_000, skewed(rng, 1000)) for i in range(60_000)])
    return [on_node("Team", 990, f"CREATE (:Staff {{id: {20_000 + i}, grade: 1}})-[:PART_OF]->(n)") for i in range(10)]


GRAPHS: dict[str, Generator] = {"network": network, "payments": payments, "shop": shop, "company": company}
