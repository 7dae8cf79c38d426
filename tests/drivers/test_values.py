"""Every type of value, to the server and back."""

import math

import pytz
from neo4j.spatial import CartesianPoint, WGS84Point
from neo4j.time import Date, DateTime, Duration, Time

from support import DriverTest, rows

OSLO = pytz.timezone("Europe/Oslo")
STORABLE = {
    "true": True,
    "-9223372036854775808": -(2**63),
    "9223372036854775807": 2**63 - 1,
    "1.0": 1.0,
    "1.0 / 0.0": math.inf,
    "''": "",
    "'żółć 🦀'": "żółć 🦀",
    "[1, 2, 3]": [1, 2, 3],
    "date('1969-07-20')": Date(1969, 7, 20),
    "localtime('23:59:59.999999999')": Time(23, 59, 59, 999_999_999),
    "time('12:30-03:30')": Time(12, 30, tzinfo=pytz.FixedOffset(-210)),
    "localdatetime('1969-07-20T20:17:40.000000005')": DateTime(1969, 7, 20, 20, 17, 40, 5),
    "datetime('2024-07-01T12:00+05:45')": DateTime(2024, 7, 1, 12, tzinfo=pytz.FixedOffset(345)),
    "datetime('2024-07-01T12:00[Europe/Oslo]')": OSLO.localize(DateTime(2024, 7, 1, 12)),
    # The clocks went back, so this time came twice.
    "datetime('2024-10-27T02:30+02:00[Europe/Oslo]')": DateTime(2024, 10, 27, 0, 30, tzinfo=pytz.utc).astimezone(OSLO),
    "datetime('2024-10-27T02:30+01:00[Europe/Oslo]')": DateTime(2024, 10, 27, 1, 30, tzinfo=pytz.utc).astimezone(OSLO),
    "duration('P1Y2M3DT4.000000005S')": Duration(months=14, days=3, seconds=4, nanoseconds=5),
    "duration('PT-1.5S')": Duration(seconds=-1, nanoseconds=-500_000_000),
    "point({x: 1, y: 2})": CartesianPoint((1.0, 2.0)),
    "point({longitude: 10.5, latitude: 59.5, height: 3})": WGS84Point((10.5, 59.5, 3.0)),
}
NESTED = {"[]": [], "[1, ['a', {b: [2.5]}]]": [1, ["a", {"b": [2.5]}]], "{a: {}, b: true}": {"a": {}, "b": True}}


class Values(DriverTest):
    def assert_same(self, actual: object, expected: object) -> None:
        self.assertEqual((type(actual), actual), (type(expected), expected))
        self.assertEqual(str(getattr(actual, "tzinfo", None)), str(getattr(expected, "tzinfo", None)))

    def test_parameters_and_literals_agree(self) -> None:
        for literal, value in (STORABLE | NESTED).items():
            with self.subTest(literal):
                [[understood, sent]] = rows(self.session, f"RETURN $value = {literal}, {literal}", value=value)
                self.assertIs(understood, True)
                self.assert_same(sent, value)

    def test_values_pass_through_a_property_and_a_view(self) -> None:
        values = [*STORABLE.values(), b"\x00\xff" * 40_000, "long" * 100_000, None]
        self.execute("CREATE VIEW kept AS MATCH (b:Box) RETURN b.value AS value ORDER BY b.place")
        self.execute("UNWIND range(0, size($all) - 1) AS i CREATE (:Box {place: i, value: $all[i]})", all=values)
        for [kept], value in zip(rows(self.session, "CALL view.kept()"), values, strict=True):
            self.assert_same(kept, value)

    def test_not_a_number(self) -> None:
        [[echo, understood]] = rows(self.session, "RETURN $nan, isNaN($nan)", nan=math.nan)
        self.assertTrue(math.isnan(echo) and understood)

    def test_elements_and_paths(self) -> None:
        self.execute("CREATE (:A:B {n: 1})-[:R {w: 2}]->(:C)<-[:S]-(:D)")
        self.execute("CREATE VIEW walks AS MATCH p = (a:A)-[r]->(c)<--() RETURN a, r, c, p")
        match = "MATCH p = (a:A)-[r]->(c)<--()"
        for source in [f"CYPHER views=off {match}", match, "FROM walks"]:
            [[a, r, p, ids]] = rows(self.session, f"{source} RETURN a, r, p, [e IN [a, r, c] | elementId(e)]")
            self.assertEqual((a.labels, dict(a), r.type, dict(r)), ({"A", "B"}, {"n": 1}, "R", {"w": 2}))
            self.assertEqual([a.element_id, r.element_id, p.nodes[1].element_id], ids)
            self.assertEqual([node.labels for node in p.nodes], [{"A", "B"}, {"C"}, {"D"}])
            self.assertEqual([(step.type, step.end_node) for step in p], [("R", p.nodes[1]), ("S", p.nodes[1])])

    def test_element_ids_find_their_elements(self) -> None:
        [[r]] = rows(self.session, "CREATE ({n: 1})-[r:R]->({n: 2}) RETURN r")
        self.assertRegex(r.element_id, r"^5:retegraph(-\d+)?:\d+$")
        self.assertRegex(r.start_node.element_id, r"^4:retegraph(-\d+)?:\d+$")
        find = "MATCH (a)-[r]->(b) WHERE elementId(a) = $a AND elementId(r) = $r AND elementId(b) = $b RETURN a.n, b.n"
        found = rows(self.session, find, a=r.start_node.element_id, r=r.element_id, b=r.end_node.element_id)
        self.assertEqual(found, [[1, 2]])

    def test_an_element_that_gets_a_used_id_has_another_element_id(self) -> None:
        create = "CREATE (n:Twin)-[r:R]->(n) RETURN n, r, elementId(n), elementId(r)"
        [[_, _, *first]] = rows(self.session, create)
        self.execute("MATCH (n:Twin) DETACH DELETE n")
        [[n, r, *second]] = rows(self.session, create)
        self.assertEqual([n.element_id, r.element_id], second)
        self.assertEqual(r.end_node.element_id, n.element_id)
        self.assertTrue(set(first).isdisjoint(second))
