// What the store and the backup beside this file were made from. A blank line ends a statement.
CREATE (:Gone)-[:GONE]->(:Gone)

CREATE (:Scalars:Sample {id: 1, boolean: true, integer: -9223372036854775808, float: 1.5e300, string: 'żółw 🐢',
  bytes: $bytes, date: date('1969-07-20'), localTime: localtime('20:17:40.123456789'), time: time('20:17-05:00'),
  localDateTime: localdatetime('1969-07-20T20:17:40'), offsetDateTime: datetime('1969-07-20T20:17:40+01:00'),
  zonedDateTime: datetime('2001-09-09T10:46:40[Asia/Tokyo]'), duration: duration('P1Y2M3DT4.5S'),
  flat: point({x: 1, y: 2}), high: point({longitude: 10, latitude: 60, height: 3})})

CREATE (:Lists:Sample {id: 2, empty: [], integers: [1, 2], floats: [0.5, -0.0], strings: ['a', ''],
  dates: [date('2000-01-01')], points: [point({x: 1, y: 2, z: 3})]})

CREATE (:Large:Sample {id: 3, numbers: range(1, 3000)}), ()

// Deleting so much brings a checkpoint about, and later elements get used ids. The rest stays in the log.
CREATE (:Gone {numbers: range(1, 100000)})

MATCH (n:Gone) DETACH DELETE n

UNWIND range(1, 1000) AS a UNWIND range(1, 3000) AS b WITH sum(a + b) AS pause MATCH (n:Large) SET n.pause = pause

UNWIND range(10, 109) AS id CREATE (:Stop {id: id, name: 'stop ' + toString(id)})

MATCH (a:Stop), (b:Stop {id: a.id + 1}) CREATE (a)-[:NEXT {id: a.id, minutes: a.id % 7}]->(b)

MATCH (a:Large) CREATE (a)-[:LOOP {numbers: range(1, 500)}]->(a)

CREATE INDEX by_minutes FOR ()-[r:NEXT]-() ON (r.minutes)

CREATE INDEX by_both FOR (s:Stop) ON (s.id, s.name)

CREATE TEXT INDEX by_name FOR (s:Stop) ON (s.name)

CREATE POINT INDEX by_place FOR (s:Scalars) ON (s.flat)

CREATE LOOKUP INDEX by_label FOR (n) ON EACH labels(n)

CREATE CONSTRAINT one_id FOR (s:Sample) REQUIRE s.id IS UNIQUE

CREATE CONSTRAINT named FOR (s:Stop) REQUIRE s.name IS NOT NULL

CREATE CONSTRAINT keyed FOR ()-[r:NEXT]-() REQUIRE r.id IS RELATIONSHIP KEY

CREATE VIEW slow AS MATCH (a:Stop)-[r:NEXT]->(b) WHERE r.minutes > 5 RETURN a.id AS first, b.name AS second

CREATE VIEW counted AS FROM slow RETURN count(*) AS legs

CREATE VIEW failing AS MATCH (s:Sample) RETURN 1 / (s.id - 1) AS quotient

CREATE VIEW dropped AS RETURN 1 AS one

DROP VIEW dropped

MATCH (n:Large) SET n:Changed, n.changed = true REMOVE n.numbers
