"""Streaming, and the summary that ends a result."""

from itertools import islice
from typing import Any

from neo4j import GraphDatabase, Session

from support import PASSWORD, URI, USER, DriverTest, rows

COUNT = "UNWIND range(1, $last) AS n RETURN n"
HUGE = "UNWIND range(1, 1000000) AS a UNWIND range(1, 1000000) AS b RETURN b"


def operators(plan: dict[str, Any]) -> list[dict[str, Any]]:
    return [plan, *(operator for child in plan.get("children", []) for operator in operators(child))]


class Streaming(DriverTest):
    def test_fetch_sizes(self) -> None:
        for size in [1, 7, 50, 51, -1]:
            self.assertEqual(self.open(fetch_size=size).run(COUNT, last=50).value(), list(range(1, 51)))

    def test_open_results_do_not_see_later_writes(self) -> None:
        self.execute("UNWIND range(1, 9) AS n CREATE (:Item {n: n})")
        self.execute("CREATE VIEW items AS MATCH (i:Item) RETURN i.n AS n")
        with self.open(fetch_size=2).begin_transaction() as tx:
            graph, view = tx.run("MATCH (i:Item) RETURN i.n"), tx.run("FROM items RETURN n")
            tx.run("MATCH (i:Item) SET i.n = -i.n")
            later = tx.run("FROM items RETURN n")
            tx.run("MATCH (i:Item) DELETE i")
            triples = [(a[0], b[0], -c[0]) for a, b, c in zip(graph, view, later, strict=True)]
        self.assertEqual([sorted(column) for column in zip(*triples, strict=True)], [list(range(1, 10))] * 3)

    def test_a_huge_result_is_read_lazily_and_discarded(self) -> None:
        result = self.session.run(HUGE)
        self.assertEqual([row[0] for row in islice(result, 2500)], list(range(1, 2501)))
        self.assertEqual(result.consume().query_type, "r")
        with self.session.begin_transaction() as tx:
            self.assertEqual(tx.run(HUGE).peek()[0], 1)
        self.assertEqual(rows(self.session, "RETURN 1"), [[1]])

    def test_a_discarded_write_still_happens(self) -> None:
        self.open(fetch_size=1).run("UNWIND range(1, 100) AS n CREATE (i:Item) RETURN i").consume()
        self.assertEqual(rows(self.session, "MATCH (i:Item) RETURN count(i)"), [[100]])


class Summaries(DriverTest):
    def test_counters_and_query_types(self) -> None:
        for query, kind, counters in [
            (
                "CREATE (:A:B {x: 1, y: 2})-[:R {z: 3}]->()",
                "w",
                {"nodes_created": 2, "relationships_created": 1, "labels_added": 2, "properties_set": 3},
            ),
            ("MATCH (a:A) RETURN a", "r", {}),
            ("MATCH (a:A) REMOVE a:B SET a.x = 5 RETURN a", "rw", {"labels_removed": 1, "properties_set": 1}),
            ("MATCH (n) DETACH DELETE n", "w", {"nodes_deleted": 2, "relationships_deleted": 1}),
            ("CREATE INDEX by_x FOR (a:A) ON (a.x)", "s", {"indexes_added": 1}),
            ("DROP INDEX by_x", "s", {"indexes_removed": 1}),
            ("CREATE CONSTRAINT one_x FOR (a:A) REQUIRE a.x IS UNIQUE", "s", {"constraints_added": 1}),
            ("DROP CONSTRAINT one_x", "s", {"constraints_removed": 1}),
            ("CREATE VIEW every AS MATCH (n) RETURN n", "s", {"system_updates": 1}),
            ("DROP VIEW every", "s", {"system_updates": 1}),
        ]:
            with self.subTest(query):
                summary = self.execute(query)
                reported = {name: count for name, count in vars(summary.counters).items() if name[0] != "_" and count}
                self.assertEqual((summary.query_type, reported), (kind, counters))
                self.assertEqual(summary.counters.contains_updates, bool(counters.keys() - {"system_updates"}))

    def test_explain_runs_nothing(self) -> None:
        summary = self.execute("EXPLAIN MATCH (p:Person) CREATE (p)-[:OWNS]->(:Pet) CREATE (:Shop)")
        self.assertIsNone(summary.profile)
        self.assertGreater(len(operators(summary.plan)), 1)
        self.assertIn("Person", summary.plan["args"]["string-representation"])
        self.assertEqual(rows(self.session, "MATCH (n) RETURN n"), [])

    def test_explain_shows_the_stages_of_a_view(self) -> None:
        stages = self.session.run("EXPLAIN CREATE VIEW pets AS MATCH (:Person)-[:OWNS]->(p) RETURN p").value("stage")
        self.assertEqual(stages, ["GRA", "NRA", "FRA", "Rete"])
        self.assertEqual(rows(self.session, "SHOW VIEWS"), [])

    def test_a_costly_view_comes_with_a_notification(self) -> None:
        create = "CREATE OR REPLACE VIEW paths AS MATCH p = ()-[*]->() RETURN p"
        warning, success = self.execute(create).gql_status_objects
        self.assertEqual((warning.is_notification, success.is_notification), (True, False))
        self.assertEqual((warning.raw_severity, warning.raw_classification), ("WARNING", "PERFORMANCE"))
        self.assertIn("upper bound", warning.status_description)
        with GraphDatabase.driver(URI, auth=(USER, PASSWORD), notifications_min_severity="OFF") as quiet:
            self.assertEqual(len(quiet.execute_query(create).summary.gql_status_objects), 1)

    def test_notifications_are_ranked_and_filtered(self) -> None:
        query = "MATCH (a:NoSuchLabel), (b) RETURN count(*)"

        def statuses(session: Session) -> list[str]:
            result = session.run(query)
            result.data()
            return [status.gql_status for status in result.consume().gql_status_objects]

        self.assertEqual(statuses(self.session), ["01N50", "00000", "03N90"])
        places = [it.position.column for it in self.execute(query).gql_status_objects if it.is_notification]
        self.assertEqual(places, [10, 24])
        self.assertEqual(statuses(self.open(notifications_min_severity="WARNING")), ["01N50", "00000"])
        with GraphDatabase.driver(
            URI, auth=(USER, PASSWORD), notifications_disabled_classifications=["UNRECOGNIZED"]
        ) as driver:
            self.assertEqual(statuses(driver.session()), ["00000", "03N90"])
            with driver.session(notifications_disabled_classifications=["PERFORMANCE"]) as session:
                summary = session.execute_read(lambda transaction: transaction.run(query).consume())
            self.assertEqual([it.gql_status for it in summary.gql_status_objects if it.is_notification], ["01N50"])

    def test_profile_counts_rows(self) -> None:
        result = self.session.run("PROFILE UNWIND range(1, 10) AS n WITH n WHERE n > 7 RETURN n")
        self.assertEqual(result.value(), [8, 9, 10])
        counts = [operator["rows"] for operator in operators(result.consume().profile)]
        self.assertEqual((counts[0], max(counts)), (3, 10))
