// The queries of tests/ldbc/lsqb.cypher for Ladybug, which has a table for each type between two labels.

// name: Q1
MATCH (:Country)<-[:City_IS_PART_OF_Country]-(:City)<-[:Person_IS_LOCATED_IN_City]-(:Person)
      <-[:Forum_HAS_MEMBER_Person]-(:Forum)-[:Forum_CONTAINER_OF_Post]->(:Post)<-[:Comment_REPLY_OF_Post]-(:Comment)
      -[:Comment_HAS_TAG_Tag]->(:Tag)-[:Tag_HAS_TYPE_TagClass]->(:TagClass)
RETURN count(*);

// name: Q2
MATCH (replier:Person)-[:Person_KNOWS_Person]-(poster:Person),
      (replier)<-[:Comment_HAS_CREATOR_Person]-(:Comment)-[:Comment_REPLY_OF_Post]->(:Post)
      -[:Post_HAS_CREATOR_Person]->(poster)
RETURN count(*);

// name: Q3
MATCH (a:Person)-[:Person_KNOWS_Person]-(b:Person)-[:Person_KNOWS_Person]-(c:Person)-[:Person_KNOWS_Person]-(a),
      (a)-[:Person_IS_LOCATED_IN_City]->(:City)-[:City_IS_PART_OF_Country]->(country:Country),
      (b)-[:Person_IS_LOCATED_IN_City]->(:City)-[:City_IS_PART_OF_Country]->(country),
      (c)-[:Person_IS_LOCATED_IN_City]->(:City)-[:City_IS_PART_OF_Country]->(country)
RETURN count(*);

// name: Q4
MATCH (:Tag)<-[:Message_HAS_TAG_Tag]-(message:Message)-[:Message_HAS_CREATOR_Person]->(:Person),
      (:Person)-[:Person_LIKES_Message]->(message)<-[:Message_REPLY_OF_Message]-(:Message)
RETURN count(*);

// name: Q5
MATCH (tag:Tag)<-[:Message_HAS_TAG_Tag]-(:Message)<-[:Message_REPLY_OF_Message]-(:Message)
      -[:Message_HAS_TAG_Tag]->(other:Tag)
WHERE id(tag) <> id(other)
RETURN count(*);

// name: Q6
MATCH (a:Person)-[:Person_KNOWS_Person]-(:Person)-[:Person_KNOWS_Person]-(c:Person)-[:Person_HAS_INTEREST_Tag]->(:Tag)
WHERE id(a) <> id(c)
RETURN count(*);

// name: Q7
MATCH (:Tag)<-[:Message_HAS_TAG_Tag]-(message:Message)-[:Message_HAS_CREATOR_Person]->(:Person)
OPTIONAL MATCH (message)<-[:Person_LIKES_Message]-(:Person)
OPTIONAL MATCH (message)<-[:Message_REPLY_OF_Message]-(:Message)
RETURN count(*);

// name: Q8
MATCH (tag:Tag)<-[:Message_HAS_TAG_Tag]-(:Message)<-[:Message_REPLY_OF_Message]-(reply:Message)
      -[:Message_HAS_TAG_Tag]->(other:Tag)
WHERE id(tag) <> id(other) AND NOT (reply)-[:Message_HAS_TAG_Tag]->(tag)
RETURN count(*);

// name: Q9
MATCH (a:Person)-[:Person_KNOWS_Person]-(:Person)-[:Person_KNOWS_Person]-(c:Person)-[:Person_HAS_INTEREST_Tag]->(:Tag)
WHERE id(a) <> id(c) AND NOT (a)-[:Person_KNOWS_Person]-(c)
RETURN count(*);
