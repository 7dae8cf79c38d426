"""A view is fresh in every kind of transaction, and conflicts are retried."""

from concurrent.futures import ThreadPoolExecutor

from neo4j import Bookmarks, ManagedTransaction
from neo4j.exceptions import ClientError, TransientError

from support import DriverTest, Runner, connect, rows

MOVE_IN = "CREATE (:Person {city: $city})"


def cities(runner: Runner) -> dict[str, int]:
    return dict(rows(runner, "FROM cities RETURN city, people"))


class Transactions(DriverTest):
    def setUp(self) -> None:
        super().setUp()
        self.execute(MOVE_IN, city="Oslo")
        self.execute(
            "CREATE VIEW cities AS MATCH (p:Person) RETURN p.city AS city, count(*) AS people ORDER BY city DESC"
        )

    def test_auto_commit(self) -> None:
        self.execute(MOVE_IN, city="Oslo")
        self.execute(MOVE_IN, city="Rome")
        self.assertEqual(cities(self.open()), {"Oslo": 2, "Rome": 1})
        self.execute("MATCH (p:Person {city: 'Oslo'}) DELETE p")
        self.assertEqual(cities(self.open()), {"Rome": 1})

    def test_a_view_as_a_procedure(self) -> None:
        self.execute("UNWIND ['Bern', 'Rome', 'Rome'] AS city CREATE (:Person {city: city})")
        result = self.session.run("CALL view.cities()")
        self.assertEqual(list(result.keys()), ["city", "people"])
        self.assertEqual(result.values(), [["Rome", 2], ["Oslo", 1], ["Bern", 1]])
        crowded = "CALL view.cities() YIELD city, people WHERE people > $least RETURN city"
        self.assertEqual(rows(self.session, crowded, least=1), [["Rome"]])

    def test_only_the_writer_sees_its_writes_before_commit(self) -> None:
        with self.session.begin_transaction() as tx:
            tx.run(MOVE_IN, city="Rome")
            self.assertEqual(cities(tx), {"Oslo": 1, "Rome": 1})
            self.assertEqual(cities(self.open()), {"Oslo": 1})
        self.assertEqual(cities(self.open()), {"Oslo": 1, "Rome": 1})

    def test_rollback(self) -> None:
        with self.session.begin_transaction() as tx:
            tx.run("MATCH (p:Person) SET p.city = 'Rome'")
            self.assertEqual(cities(tx), {"Rome": 1})
            tx.rollback()
        self.assertEqual(cities(self.session), {"Oslo": 1})
        self.execute(MOVE_IN, city="Rome")
        self.assertEqual(cities(self.session), {"Oslo": 1, "Rome": 1})

    def test_a_failed_statement_rolls_back_the_ones_before(self) -> None:
        with self.assertRaises(ClientError), self.session.begin_transaction() as tx:
            tx.run(MOVE_IN, city="Rome")
            rows(tx, "RETURN 1 / $zero", zero=0)
        self.execute(MOVE_IN, city="Bern")
        self.assertEqual(cities(self.session), {"Oslo": 1, "Bern": 1})

    def test_a_reader_keeps_its_snapshot(self) -> None:
        with self.open().begin_transaction() as tx:
            self.assertEqual(cities(tx), {"Oslo": 1})
            self.execute(MOVE_IN, city="Rome")
            self.assertEqual(cities(tx), {"Oslo": 1})

    def test_managed_transactions(self) -> None:
        self.session.execute_write(rows, MOVE_IN, city="Rome")
        self.driver.execute_query(MOVE_IN, city="Rome")
        self.assertEqual(self.session.execute_read(cities), {"Oslo": 1, "Rome": 2})

    def test_a_write_after_an_outdated_read_is_transient(self) -> None:
        with self.assertRaises(TransientError) as caught, self.open().begin_transaction() as tx:
            cities(tx)
            self.execute(MOVE_IN, city="Oslo")
            tx.run(MOVE_IN, city="Rome").consume()
        self.assertEqual(caught.exception.code, "Neo.TransientError.Transaction.Outdated")

    def test_a_managed_transaction_is_retried(self) -> None:
        seen: list[int] = []

        def take_census(tx: ManagedTransaction) -> None:
            seen.append(cities(tx)["Oslo"])
            if len(seen) == 1:
                self.execute(MOVE_IN, city="Oslo")
            tx.run("CREATE (:Census {people: $people})", people=seen[-1]).consume()

        self.open(initial_retry_delay=0.01).execute_write(take_census)
        self.assertEqual(seen, [1, 2])
        self.assertEqual(rows(self.session, "MATCH (c:Census) RETURN c.people"), [[2]])

    def test_concurrent_updates_are_not_lost(self) -> None:
        self.execute("CREATE (:Counter {n: 0})")

        def increment(tx: ManagedTransaction) -> None:
            [[n]] = rows(tx, "MATCH (c:Counter) RETURN c.n")
            tx.run("MATCH (c:Counter) SET c.n = $n", n=n + 1).consume()

        # A driver each: when threads share one, its check for a closed socket can take a byte of another's reply.
        def work(times: int) -> None:
            with connect() as driver, driver.session(initial_retry_delay=0.002) as session:
                for _ in range(times):
                    session.execute_write(increment)

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, [10] * 4))
        self.assertEqual(rows(self.session, "MATCH (c:Counter) RETURN c.n"), [[40]])

    def test_bookmarks(self) -> None:
        before = self.session.last_bookmarks()
        self.session.execute_write(rows, MOVE_IN, city="Rome")
        after = self.session.last_bookmarks()
        self.assertEqual((len(before.raw_values), len((before + after).raw_values)), (1, 2))
        self.assertEqual(cities(self.open(bookmarks=before + after)), {"Oslo": 1, "Rome": 1})
        with self.assertRaises(ClientError) as caught:
            cities(self.open(bookmarks=Bookmarks.from_raw_values(["elsewhere:1"])))
        self.assertEqual(caught.exception.code, "Neo.ClientError.Transaction.InvalidBookmark")
