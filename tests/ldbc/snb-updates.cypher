// The eight inserts of LDBC SNB Interactive v1. `INS n` serves the lines of kind n in the update streams.

// INS1: Add a person. `$studyAt` and `$workAt` are lists of [organisation id, year].
MATCH (city:City {id: $cityId})
CREATE (person:Person {
  id: $personId, firstName: $firstName, lastName: $lastName, gender: $gender, birthday: $birthday,
  creationDate: $creationDate, locationIP: $locationIP, browserUsed: $browserUsed, speaks: $languages, email: $emails
})-[:IS_LOCATED_IN]->(city)
WITH person
CALL (person) {
  UNWIND $tagIds AS tagId
  MATCH (tag:Tag {id: tagId})
  CREATE (person)-[:HAS_INTEREST]->(tag)
}
CALL (person) {
  UNWIND $studyAt AS study
  MATCH (university:University {id: study[0]})
  CREATE (person)-[:STUDY_AT {classYear: study[1]}]->(university)
}
CALL (person) {
  UNWIND $workAt AS work
  MATCH (company:Company {id: work[0]})
  CREATE (person)-[:WORK_AT {workFrom: work[1]}]->(company)
};

// INS2: Add a like of a post
MATCH (person:Person {id: $personId}), (post:Post {id: $postId})
CREATE (person)-[:LIKES {creationDate: $creationDate}]->(post);

// INS3: Add a like of a comment
MATCH (person:Person {id: $personId}), (comment:Comment {id: $commentId})
CREATE (person)-[:LIKES {creationDate: $creationDate}]->(comment);

// INS4: Add a forum
MATCH (moderator:Person {id: $moderatorId})
CREATE (forum:Forum {id: $forumId, title: $title, creationDate: $creationDate})-[:HAS_MODERATOR]->(moderator)
WITH forum
UNWIND $tagIds AS tagId
MATCH (tag:Tag {id: tagId})
CREATE (forum)-[:HAS_TAG]->(tag);

// INS5: Add a forum membership
MATCH (forum:Forum {id: $forumId}), (person:Person {id: $personId})
CREATE (forum)-[:HAS_MEMBER {joinDate: $joinDate}]->(person);

// INS6: Add a post. What it lacks of `$imageFile`, `$language` and `$content` is null.
MATCH (author:Person {id: $authorId}), (forum:Forum {id: $forumId}), (country:Country {id: $countryId})
CREATE (forum)-[:CONTAINER_OF]->(post:Post:Message {
  id: $postId, imageFile: $imageFile, creationDate: $creationDate, locationIP: $locationIP, browserUsed: $browserUsed,
  language: $language, content: $content, length: $length
})-[:HAS_CREATOR]->(author), (post)-[:IS_LOCATED_IN]->(country)
WITH post
UNWIND $tagIds AS tagId
MATCH (tag:Tag {id: tagId})
CREATE (post)-[:HAS_TAG]->(tag);

// INS7: Add a comment. One of `$replyToPostId` and `$replyToCommentId` is -1.
MATCH (author:Person {id: $authorId}), (country:Country {id: $countryId}),
      (parent:Message {id: CASE $replyToPostId WHEN -1 THEN $replyToCommentId ELSE $replyToPostId END})
CREATE (parent)<-[:REPLY_OF]-(comment:Comment:Message {
  id: $commentId, creationDate: $creationDate, locationIP: $locationIP, browserUsed: $browserUsed, content: $content,
  length: $length
})-[:HAS_CREATOR]->(author), (comment)-[:IS_LOCATED_IN]->(country)
WITH comment
UNWIND $tagIds AS tagId
MATCH (tag:Tag {id: tagId})
CREATE (comment)-[:HAS_TAG]->(tag);

// INS8: Add a friendship
MATCH (person1:Person {id: $person1Id}), (person2:Person {id: $person2Id})
CREATE (person1)-[:KNOWS {creationDate: $creationDate}]->(person2);
