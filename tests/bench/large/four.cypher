// The four queries that the targets are about. Both engines get the same text.

// name: sum by team
MATCH (:Person)-[p:PAID]->(b:Person)
RETURN b.team AS team, sum(p.amount) AS total;

// name: top ten
MATCH (:Person)-[p:PAID]->(b:Person)
RETURN b.id AS id, b.name AS name, sum(p.amount) AS total ORDER BY total DESC, id LIMIT 10;

// name: two hops
MATCH (a:Person)-[p:PAID]->(:Person)-[q:PAID]->(c:Person)
WHERE p.amount > 500 AND q.amount > 500 AND a.team = c.team
RETURN count(*) AS paths;

// name: triangles
MATCH (a:Person)-[:PAID]->(:Person)-[:PAID]->(:Person)-[:PAID]->(a)
RETURN count(*) AS triangles;
