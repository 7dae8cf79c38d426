"""What the server refuses, and the exception that the driver makes of it."""

from neo4j import READ_ACCESS, GraphDatabase, Query, Session
from neo4j.exceptions import AuthError, ClientError, ConstraintError, CypherSyntaxError, CypherTypeError

from support import PASSWORD, URI, USER, DriverTest, rows


class Errors(DriverTest):
    def refusal(self, query: str | Query, code: str, session: Session | None = None) -> ClientError:
        with self.assertRaises(ClientError) as caught:
            (session or self.session).run(query).values()
        self.assertEqual(caught.exception.code, f"Neo.ClientError.{code}")
        self.assertEqual(rows(self.session, "RETURN 1"), [[1]])
        return caught.exception

    def test_a_syntax_error_points_at_its_place(self) -> None:
        error = self.refusal("MATCH (n)\nRETURN n n", "Statement.SyntaxError")
        self.assertIsInstance(error, CypherSyntaxError)
        self.assertIn("line 2, column 10", error.message)
        source, caret = error.message.splitlines()[-2:]
        self.assertEqual(caret.index("^"), source.rindex("n"))

    def test_a_type_error_undoes_the_statement(self) -> None:
        error = self.refusal("UNWIND [1, 'a'] AS x CREATE ({half: x / 2})", "Statement.TypeError")
        self.assertIsInstance(error, CypherTypeError)
        self.assertEqual(rows(self.session, "MATCH (n) RETURN n"), [])

    def test_an_error_in_a_later_batch(self) -> None:
        self.refusal("UNWIND range(9, 0, -1) AS n RETURN 1 / n", "Statement.ArithmeticError", self.open(fetch_size=2))

    def test_a_missing_parameter(self) -> None:
        self.assertIn("absent", self.refusal("RETURN $absent", "Statement.ParameterMissing").message)

    def test_an_unknown_view(self) -> None:
        for query in ["FROM nowhere RETURN *", "CALL view.nowhere()", "DROP VIEW nowhere"]:
            with self.subTest(query):
                self.assertIn("nowhere", self.refusal(query, "Schema.ViewNotFound").message)

    def test_a_broken_constraint(self) -> None:
        self.execute("CREATE CONSTRAINT one_id FOR (u:User) REQUIRE u.id IS UNIQUE")
        self.execute("CREATE VIEW users AS MATCH (u:User) RETURN u.id AS id")
        self.execute("CREATE (:User {id: 1})")
        error = self.refusal("CREATE (:User {id: 2}), (:User {id: 1})", "Schema.ConstraintValidationFailed")
        self.assertIsInstance(error, ConstraintError)
        self.assertEqual(rows(self.session, "CALL view.users()"), [[1]])

    def test_read_mode_refuses_writes(self) -> None:
        for query in ["CREATE ()", "CREATE VIEW every AS MATCH (n) RETURN n"]:
            self.refusal(query, "Statement.AccessMode", self.open(default_access_mode=READ_ACCESS))
        with self.assertRaisesRegex(ClientError, "read access mode"):
            self.session.execute_read(rows, "CREATE ()")

    def test_a_transaction_timeout(self) -> None:
        endless = "CREATE () WITH 1 AS x UNWIND range(1, 999999) AS a UNWIND range(1, 999999) AS b RETURN max(a + b)"
        self.refusal(Query(endless, timeout=0.05), "Transaction.TransactionTimedOutClientConfiguration")
        self.assertEqual(rows(self.session, "MATCH (n) RETURN n"), [])

    def test_database_names(self) -> None:
        self.execute("CREATE VIEW one AS RETURN 1 AS n")
        for name, proper in [(None, "neo4j"), ("Neo4J", "neo4j"), ("RETEGRAPH", "retegraph"), ("system", "system")]:
            result = self.open(database=name).run("SHOW VIEWS YIELD name")
            self.assertEqual((result.value(), result.consume().database), (["one"], proper))
        self.refusal("RETURN 1", "Database.DatabaseNotFound", self.open(database="movies"))
        self.refusal("CREATE ()", "Statement.AccessMode", self.open(database="system"))

    def test_wrong_credentials(self) -> None:
        for auth in [None, (USER, PASSWORD[:-1]), ("other", PASSWORD)]:
            with self.assertRaises(AuthError), GraphDatabase.driver(URI, auth=auth) as driver:
                driver.verify_connectivity()
