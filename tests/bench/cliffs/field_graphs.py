"""The graphs of `fields.cypher`. Each has twelve writes, which add, delete and change properties."""

from random import Random

from .loading import Generator, edges, link, nodes, on_link, on_node, skewed
from .server import Server


def domain(server: Server, rng: Random) -> list[str]:
    """A directory of 6,000 users, 2,000 computers and 600 nested groups, with local administrators and sessions.

    Groups 0 to 2 are of high value, group 3 holds the 4 domain controllers, and group 4 the protected users.
    """
    names = ["DOMAIN ADMINS", "ENTERPRISE ADMINS", "ADMINISTRATORS", "DOMAIN CONTROLLERS", "PROTECTED USERS"]
    names += [f"GROUP{i}" for i in range(len(names), 600)]
    rids = [512, 519, 544, 516, 525, *range(1005, 1600)]
    groups = (
        {"id": i, "name": f"{names[i]}@CORP", "objectid": f"S-1-5-21-77-{rids[i]}", "highvalue": i < 3}
        for i in range(600)
    )
    nodes(server, "Group", groups)
    logons = rng.sample(range(10**6), 6000)
    users = (
        {"id": i, "name": f"user{i}@corp", "lastlogon": logons[i]}
        | {"enabled": i % 10 != 3, "owned": i % 500 == 17, "hasspn": i % 40 == 0}
        for i in range(6000)
    )
    nodes(server, "User", users)
    nodes(server, "Computer", ({"id": i, "name": f"{'DC' if i < 4 else 'WS'}{i}.CORP"} for i in range(2000)))
    server.run("CREATE INDEX FOR (u:User) ON (u.lastlogon)")

    def plain_group() -> int:
        return 10 + skewed(rng, 590, 1.3)

    nesting = [(i, rng.randrange(10, i)) for i in range(40, 600) for _ in range(1 + (i % 5 == 0))]
    nesting += [(0, 2), (1, 2), (5, 0), (6, 5), (7, 1), (8, 4), (9, 8), (0, 4), (590, 6), (591, 9)]
    members = [(i % 6000, plain_group()) for i in range(12_000)]
    members += [(20 * rng.randrange(300), rng.choice([0, 1, 4, 5, 6, 7, 8, 9])) for _ in range(80)]
    admins = [(rng.randrange(10, 600), rng.randrange(4, 2000)) for _ in range(2500)] + [(2, i) for i in range(4)]
    sessions = [(rng.randrange(2000), rng.randrange(6000)) for _ in range(4000)]
    edges(server, "Group", "MemberOf", "Group", nesting)
    edges(server, "User", "MemberOf", "Group", members)
    edges(server, "Computer", "MemberOf", "Group", [(i, 3) for i in range(4)])
    edges(server, "Group", "AdminTo", "Computer", admins)
    edges(server, "Computer", "HasSession", "User", sessions)
    edges(server, "Group", "GenericAll", "User", [(plain_group(), rng.randrange(6000)) for _ in range(300)])
    return [
        link("Computer", "HasSession", "User", (rng.randrange(2000), rng.randrange(6000))),
        on_link("Computer", "HasSession", "User", sessions[0], "DELETE r"),
        on_node("User", rng.randrange(6000), "SET n.lastlogon = 1000000"),
        link("User", "MemberOf", "Group", (rng.randrange(6000), plain_group())),
        on_link("User", "MemberOf", "Group", members[100], "DELETE r"),
        link("Computer", "HasSession", "User", (rng.randrange(2000), members[-1][0])),
        on_node("User", members[-2][0], "SET n.enabled = false"),
        link("Group", "AdminTo", "Computer", (plain_group(), rng.randrange(2000))),
        on_link("Group", "AdminTo", "Computer", admins[0], "DELETE r"),
        on_node("User", 4242, "SET n.owned = true"),
        link("User", "MemberOf", "Group", (4040, 6)),
        on_node("Computer", 1999, "DETACH DELETE n"),
    ]


def bank(server: Server, rng: Random) -> list[str]:
    """8,000 accounts of 6,000 customers, who share phones and devices, and 20,000 transfers with 40 planted rings.

    A transfer is both a relationship (TRANSFER) and a node (PERFORMS, BENEFITS_TO).
    """
    count = 8000
    accounts = (
        {"id": i, "iban": f"XX77{i:06}", "country": i % 25, "frozen": i % 1000 == 123, "offshore": i % 800 == 456}
        for i in range(count)
    )
    nodes(server, "Account", accounts)
    nodes(server, "Customer", ({"id": i, "flagged": i % 150 == 7} for i in range(6000)))
    edges(server, "Customer", "OWNS", "Account", [(i % 6000, i) for i in range(count)])
    for label in ("Phone", "Device"):
        nodes(server, label, ({"id": i} for i in range(5000)))
        edges(server, "Customer", "USES", label, [(i, skewed(rng, 5000, 1.3)) for i in range(6000)])

    payees = rng.sample(range(count), count)
    transfers = [
        (skewed(rng, count, 1.3), payees[skewed(rng, count, 1.3)], rng.randrange(10**6), rng.uniform(10, 5000))
        for _ in range(20_000)
    ]
    for _ in range(40):
        ring, start = rng.sample(range(count), rng.randint(3, 5)), rng.randrange(10**6)
        transfers += [(ring[i - 1], ring[i], start + i, 4500 * 0.9**i) for i in range(len(ring))]
    rows = [(payer, payee, {"at": at, "amount": round(amount, 2)}) for payer, payee, at, amount in transfers]
    nodes(server, "Transaction", ({"id": i, **row[2]} for i, row in enumerate(rows)))
    edges(server, "Account", "PERFORMS", "Transaction", [(row[0], i) for i, row in enumerate(rows)])
    edges(server, "Transaction", "BENEFITS_TO", "Account", [(i, row[1]) for i, row in enumerate(rows)])
    edges(server, "Account", "TRANSFER", "Account", rows)
    server.run("CREATE INDEX FOR ()-[t:TRANSFER]-() ON (t.amount)")

    def transfer(payer: int, payee: int, at: int, amount: float) -> str:
        properties = f"{{at: {at}, amount: {amount}}}"
        as_relationship = link("Account", f"TRANSFER {properties}", "Account", (payer, payee))
        return f"{as_relationship}, (a)-[:PERFORMS]->(:Transaction {properties})-[:BENEFITS_TO]->(b)"

    def on_transfer(number: int, action: str) -> str:
        both = f"MATCH (a)-[:PERFORMS]->(t:Transaction {{id: {number}}})-[:BENEFITS_TO]->(b), (a)-[r:TRANSFER]->(b)"
        return f"{both} WHERE r.at = t.at {action}"

    a, b, c = rng.sample(range(count), 3)
    return [
        transfer(a, b, 1000, 4000.0),
        transfer(b, c, 2000, 3800.0),
        transfer(c, a, 3000, 3500.0),
        on_transfer(rng.randrange(20_000), "DELETE r DETACH DELETE t"),
        on_transfer(rng.randrange(20_000), "SET r.amount = 2500.0, t.amount = 2500.0"),
        transfer(7, rng.randrange(count), 4000, 900.0),
        on_transfer(20_001, "DELETE r DETACH DELETE t"),
        on_node("Customer", 3001, "SET n.flagged = true"),
        link("Customer", "USES", "Device", (157, rng.randrange(5000))),
        on_node("Phone", rng.randrange(5000), "DETACH DELETE n"),
        on_transfer(20_010, "SET r.amount = 99.0, t.amount = 99.0"),
        on_node("Account", 1123, "SET n.frozen = false"),
    ]


def cinema(server: Server, rng: Random) -> list[str]:
    """2,000 users with 8,000 friendships and 60,000 ratings of 5,000 movies, which have genres, actors and directors.

    The queries recommend to user 7, who makes two of the writes.
    """
    days = rng.sample(range(30_000), 5000)
    nodes(server, "User", ({"id": i, "name": f"User {i}"} for i in range(2000)))
    nodes(server, "Movie", ({"id": i, "title": f"Movie {i}", "released": days[i]} for i in range(5000)))
    nodes(server, "Genre", ({"id": i, "name": f"Genre {i}"} for i in range(20)))
    nodes(server, "Person", ({"id": i, "name": f"Person {i}"} for i in range(6000)))
    server.run("CREATE INDEX FOR (m:Movie) ON (m.released)")

    rated = sorted({(i % 2000, skewed(rng, 5000, 2.5)) for i in range(60_000)})
    roles = sorted({(skewed(rng, 6000, 1.6), i % 5000) for i in range(20_000)})
    friends = [(i % 2000, skewed(rng, 2000, 1.4)) for i in range(8000)]
    friends = [pair for pair in friends if pair[0] != pair[1]]
    edges(server, "User", "RATED", "Movie", [(*pair, {"rating": rng.randint(1, 10) / 2}) for pair in rated])
    edges(server, "Movie", "IN_GENRE", "Genre", sorted({(i % 5000, skewed(rng, 20)) for i in range(10_000)}))
    edges(server, "Person", "ACTED_IN", "Movie", roles)
    edges(server, "Person", "DIRECTED", "Movie", [(i % 500, i) for i in range(5000)])
    edges(server, "User", "FRIEND", "User", friends)

    def rating(user: int) -> str:
        return link("User", f"RATED {{rating: {rng.randint(1, 10) / 2}}}", "Movie", (user, skewed(rng, 5000)))

    return [
        rating(rng.randrange(2000)),
        rating(7),
        on_link("User", "RATED", "Movie", rng.choice(rated), "SET r.rating = 5.5 - r.rating"),
        on_link("User", "RATED", "Movie", rng.choice(rated), "DELETE r"),
        link("User", "FRIEND", "User", rng.sample(range(2000), 2)),
        rating(rng.randrange(2000)),
        on_link("User", "FRIEND", "User", rng.choice(friends), "DELETE r"),
        link("Person", "ACTED_IN", "Movie", (rng.randrange(6000), 40)),
        on_link("User", "RATED", "Movie", max(pair for pair in rated if pair[0] == 7), "DELETE r"),
        on_link("Person", "ACTED_IN", "Movie", rng.choice(roles), "DELETE r"),
        on_node("Movie", 1005, "SET n.title = 'Renamed'"),
        on_node("User", 1999, "DETACH DELETE n"),
    ]


def drive(server: Server, rng: Random) -> list[str]:
    """10,000 users and 300 services in 800 nested groups, with grants on a tree of 3,000 folders and 15,000 documents.

    A few groups are members of each other. The queries ask about user 5 and document 77.
    """
    rotated = rng.sample(range(10**6), 10_000)
    users = ({"id": i, "name": f"user-{i}", "external": i % 50 == 9, "rotated": rotated[i]} for i in range(10_000))
    nodes(server, "User", users)
    nodes(server, "Service", ({"id": i, "name": f"service-{i}"} for i in range(10_000, 10_300)))
    nodes(server, "Group", ({"id": i, "name": f"group-{i}", "privileged": i % 40 == 30} for i in range(800)))
    folders = (
        {"id": i, "inherits": i % 9 != 4, "clearance": i // 600 + (i % 7 == 0), "shared": i % 60 == 11}
        for i in range(3000)
    )
    nodes(server, "Folder", folders)
    nodes(server, "Document", ({"id": i, "name": f"Report-{i}.PDF"} for i in range(15_000)))
    server.run("CREATE INDEX FOR (u:User) ON (u.rotated)")

    nesting = [(i, rng.randrange(i)) for i in range(20, 800) for _ in range(1 + (i % 4 == 0))]
    nesting += [(i + step, i + (step + 1) % 3) for i in (700, 730, 760) for step in range(3)]
    members = [(i % 10_000, rng.randrange(800)) for i in range(25_000)]
    parents = [(rng.randrange(i), i) for i in range(10, 3000)]
    homes = [(rng.randrange(3000), i) for i in range(15_000)]
    grants = [(i % 800, skewed(rng, 3000, 1.5), {"write": i % 3 == 0}) for i in range(2400)]
    grants += [(members[5][1], 20, {"write": False}), (333, homes[77][0], {"write": False})]
    edges(server, "Group", "MEMBER_OF", "Group", nesting)
    edges(server, "User", "MEMBER_OF", "Group", members)
    edges(server, "Service", "MEMBER_OF", "Group", [(i, rng.randrange(800)) for i in range(10_000, 10_300)])
    edges(server, "Folder", "CONTAINS", "Folder", parents)
    edges(server, "Folder", "CONTAINS", "Document", homes)
    edges(server, "Group", "GRANT", "Folder", grants)
    edges(server, "Group", "DENY", "Folder", [(i, rng.randrange(20, 600)) for i in range(800)])
    return [
        link("User", "MEMBER_OF", "Group", (rng.randrange(10_000), 333)),
        on_link("User", "MEMBER_OF", "Group", rng.choice(members), "DELETE r"),
        on_node("Folder", 20, "CREATE (n)-[:CONTAINS]->(:Document {id: 15000, name: 'New.PDF'})"),
        on_node("Document", rng.randrange(100, 15_000), "DETACH DELETE n"),
        link("Group", "GRANT {write: true}", "Folder", (rng.randrange(800), 71)),
        on_link("Group", "GRANT", "Folder", rng.choice(grants), "DELETE r"),
        on_node("Folder", 1500, "SET n.inherits = false"),
        link("Group", "MEMBER_OF", "Group", (790, 430)),
        on_link("Group", "MEMBER_OF", "Group", (730, 731), "DELETE r"),
        on_node("User", 4000, "SET n.external = true"),
        link("User", "MEMBER_OF", "Group", (5, rng.randrange(800))),
        on_node("User", 9999, "DETACH DELETE n"),
    ]


GRAPHS: dict[str, Generator] = {"domain": domain, "bank": bank, "cinema": cinema, "drive": drive}
