// The nine patterns of the Labelled Subgraph Query Benchmark. Each counts its matches.

// Q1: A long chain
MATCH (:Country)<-[:IS_PART_OF]-(:City)<-[:IS_LOCATED_IN]-(:Person)<-[:HAS_MEMBER]-(forum:Forum),
      (forum)-[:CONTAINER_OF]->(:Post)<-[:REPLY_OF]-(:Comment)-[:HAS_TAG]->(:Tag)-[:HAS_TYPE]->(:TagClass)
RETURN count(*) AS count;

// Q2: A comment on a friend's post
MATCH (replier:Person)-[:KNOWS]-(poster:Person),
      (replier)<-[:HAS_CREATOR]-(:Comment)-[:REPLY_OF]->(:Post)-[:HAS_CREATOR]->(poster)
RETURN count(*) AS count;

// Q3: A triangle of friends in one country. Friends may share a city, so each has a MATCH of their own.
MATCH (a:Person)-[:KNOWS]-(b:Person)-[:KNOWS]-(c:Person)-[:KNOWS]-(a)
MATCH (a)-[:IS_LOCATED_IN]->(:City)-[:IS_PART_OF]->(country:Country)
MATCH (b)-[:IS_LOCATED_IN]->(:City)-[:IS_PART_OF]->(country)
MATCH (c)-[:IS_LOCATED_IN]->(:City)-[:IS_PART_OF]->(country)
RETURN count(*) AS count;

// Q4: A star around a message
MATCH (:Tag)<-[:HAS_TAG]-(message:Message)-[:HAS_CREATOR]->(:Person),
      (:Person)-[:LIKES]->(message)<-[:REPLY_OF]-(:Comment)
RETURN count(*) AS count;

// Q5: A message and a reply with different tags
MATCH (tag:Tag)<-[:HAS_TAG]-(:Message)<-[:REPLY_OF]-(:Comment)-[:HAS_TAG]->(other:Tag)
WHERE tag <> other
RETURN count(*) AS count;

// Q6: The interests of friends of friends
MATCH (a:Person)-[:KNOWS]-(:Person)-[:KNOWS]-(c:Person)-[:HAS_INTEREST]->(:Tag)
WHERE a <> c
RETURN count(*) AS count;

// Q7: Q4 with optional likes and replies
MATCH (:Tag)<-[:HAS_TAG]-(message:Message)-[:HAS_CREATOR]->(:Person)
OPTIONAL MATCH (message)<-[:LIKES]-(:Person)
OPTIONAL MATCH (message)<-[:REPLY_OF]-(:Comment)
RETURN count(*) AS count;

// Q8: Q5 where the reply lacks the message's tag
MATCH (tag:Tag)<-[:HAS_TAG]-(:Message)<-[:REPLY_OF]-(comment:Comment)-[:HAS_TAG]->(other:Tag)
WHERE tag <> other AND NOT (comment)-[:HAS_TAG]->(tag)
RETURN count(*) AS count;

// Q9: Q6 where the two ends are not friends
MATCH (a:Person)-[:KNOWS]-(:Person)-[:KNOWS]-(c:Person)-[:HAS_INTEREST]->(:Tag)
WHERE a <> c AND NOT (a)-[:KNOWS]-(c)
RETURN count(*) AS count;
