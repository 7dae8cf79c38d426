// Whole-graph queries of other shapes, to show whether the speed of the four is general.
// Both engines get the same text.

// name: string keys
MATCH (:Person)-[p:PAID]->(b:Person)
RETURN b.name AS name, count(*) AS payments ORDER BY payments DESC, name LIMIT 20;

// name: string filters
MATCH (a:Person)-[p:PAID]->(b:Person)
WHERE a.name STARTS WITH 'ka' AND b.name CONTAINS 'o'
RETURN left(b.name, 2) AS prefix, sum(p.amount) AS total;

// name: floats
MATCH (a:Person)-[p:PAID]->(:Person)
WHERE p.amount / 7.0 > 20.5
RETURN a.team % 10 AS digit, sum(sqrt(p.amount * 1.19)) AS total;

// name: avg, min and max
MATCH (a:Person)-[p:PAID]->(b:Person)
RETURN a.team AS team, avg(p.amount) AS mean, min(b.name) AS earliest, max(p.amount) AS largest;

// name: count(DISTINCT)
MATCH (a:Person)-[:PAID]->(b:Person)
RETURN b.team AS team, count(DISTINCT a.team) AS payers;

// name: CASE
MATCH (a:Person)-[p:PAID]->(b:Person)
RETURN CASE WHEN a.team = b.team THEN 'inside' WHEN p.amount > 900 THEN 'large' ELSE 'small' END AS kind,
       count(*) AS payments;

// name: OPTIONAL MATCH
MATCH (a:Person)
OPTIONAL MATCH (a)-[p:PAID]->(:Person) WHERE p.amount > 900
RETURN a.team AS team, count(*) AS lines, count(p.amount) AS large;

// name: NOT EXISTS
MATCH (a:Person)
WHERE NOT EXISTS { MATCH (a)<-[:PAID]-(:Person) }
RETURN a.team AS team, count(*) AS unpaid;

// name: value join
MATCH (a:Person), (b:Person)
WHERE a.name = b.name AND a.id < b.id
RETURN count(*) AS namesakes;

// name: degree distribution
MATCH (:Person)-[:PAID]->(b:Person)
WITH b, count(*) AS degree
RETURN degree, count(*) AS people;

// name: ORDER BY with LIMIT
MATCH (a:Person)-[p:PAID]->(b:Person)
RETURN p.amount AS amount, a.name AS payer, b.id AS payee ORDER BY amount DESC, payer, payee LIMIT 100;
