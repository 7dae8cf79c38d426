"""cartography's security rules as views."""

from cartography.rules.data.rules import RULES

from support import LibraryTest

FACTS = {fact.id: fact for rule in RULES.values() for fact in rule.facts}
STALE = "zoom_stale_licensed_users"


class Rules(LibraryTest):
    def setUp(self) -> None:
        super().setUp()
        for fact in FACTS.values():
            self.column(f"CREATE VIEW `{fact.id}` AS {fact.cypher_query}")

    def test_every_fact_is_kept_as_it_stands(self) -> None:
        self.assertEqual(self.column("SHOW VIEWS YIELD refresh"), ["immediate"] * len(FACTS))

    def test_a_finding_comes_with_time_and_goes_with_a_write(self) -> None:
        self.column(
            "UNWIND [['ada', 'P90D'], ['bo', 'P1D']] AS user CREATE (:ZoomUser {id: user[0], status: 'active', "
            "type: 2, last_login_time: datetime() - duration(user[1]) + duration('PT1S')})"
        )
        with self.driver.session() as session:
            feed = session.run(
                "CALL views.subscribe($view) YIELD diff, row WHERE diff > 0 RETURN row LIMIT 1", view=STALE
            )
            self.assertEqual(feed.single(strict=True)["row"]["asset_id"], "ada")
        findings = self.driver.execute_query(f"CALL view.{STALE}()").records
        self.assertEqual(findings, self.driver.execute_query(FACTS[STALE].cypher_query).records)
        self.column("MATCH (u:ZoomUser {id: 'ada'}) SET u.last_login_time = datetime()")
        self.assertEqual(self.column(f"CALL view.{STALE}()"), [])
