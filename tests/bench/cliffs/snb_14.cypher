// SNB Interactive's query 14 with the structure that LDBC gives it: the paths are collected and unwound, and each
// relationship is weighed by pattern comprehensions that find its ends by their ids.
MATCH path = allShortestPaths((:Person {id: $person1Id})-[:KNOWS*0..]-(:Person {id: $person2Id}))
WITH collect(path) AS paths
UNWIND paths AS path
WITH [person IN nodes(path) | person.id] AS personIdsInPath,
  [r IN relationships(path) | reduce(w = 0.0, v IN [
    (a:Person)<-[:HAS_CREATOR]-(:Comment)-[:REPLY_OF]->(:Post)-[:HAS_CREATOR]->(b:Person)
    WHERE (a.id = startNode(r).id AND b.id = endNode(r).id) OR (a.id = endNode(r).id AND b.id = startNode(r).id)
    | 1.0] | w + v)] AS forPosts,
  [r IN relationships(path) | reduce(w = 0.0, v IN [
    (a:Person)<-[:HAS_CREATOR]-(:Comment)-[:REPLY_OF]->(:Comment)-[:HAS_CREATOR]->(b:Person)
    WHERE (a.id = startNode(r).id AND b.id = endNode(r).id) OR (a.id = endNode(r).id AND b.id = startNode(r).id)
    | 0.5] | w + v)] AS forComments
RETURN personIdsInPath, reduce(w = 0.0, v IN forPosts + forComments | w + v) AS pathWeight
ORDER BY pathWeight DESC, personIdsInPath;
