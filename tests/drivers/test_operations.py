"""What an operator does through a driver."""

import os
from datetime import datetime, timezone

from neo4j import GraphDatabase
from neo4j.exceptions import ClientError, Forbidden
from neo4j.time import DateTime, Duration

from support import URI, USER, DriverTest, rows


class Operations(DriverTest):
    def test_show_and_terminate(self) -> None:
        victim = self.open(fetch_size=1).begin_transaction(metadata={"job": "import"})
        query = "UNWIND range(1, 9) AS n CREATE ({secret: $secret}) RETURN n"
        victim.run(query, secret="hidden")
        shown = self.session.run("SHOW TRANSACTIONS YIELD * WHERE metaData.job = 'import'").single(strict=True)
        self.assertEqual([shown[key] for key in ["database", "username", "currentQuery"]], ["neo4j", USER, query])
        self.assertNotIn("hidden", str(shown.values()))
        self.assertTrue(shown["clientAddress"].startswith("127.0.0.1:"))
        self.assertIsInstance(shown["elapsedTime"], Duration)
        started = DateTime.from_iso_format(shown["startTime"].replace("Z", "+00:00"))
        self.assertLessEqual(started.to_native(), datetime.now(timezone.utc))
        self.assertEqual(self.session.run("SHOW TRANSACTIONS").keys(), shown.keys()[:-5])

        answer = rows(self.session, "TERMINATE TRANSACTIONS $ids", ids=[shown["transactionId"]])
        self.assertEqual(answer, [[shown["transactionId"], USER, "Transaction terminated."]])
        with self.assertRaises(ClientError) as caught:
            victim.commit()
        self.assertEqual(caught.exception.code, "Neo.ClientError.Transaction.Terminated")
        self.assertEqual(rows(self.session, "MATCH (n) RETURN n"), [])

    def test_the_reader(self) -> None:
        user, password = os.environ["RETEGRAPH_AUTH_READER"].split("/", 1)
        with GraphDatabase.driver(URI, auth=(user, password)) as driver, driver.session() as session:
            self.assertEqual(rows(session, "SHOW TRANSACTIONS YIELD username"), [[user]])
            with self.assertRaises(Forbidden):
                rows(session, "CREATE ()")
