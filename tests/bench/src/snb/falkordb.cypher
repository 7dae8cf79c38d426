// Forms of the reads and updates in tests/ldbc for FalkorDB, where it rejects the original or plans it badly.
// Each means the same. FalkorDB is timed on the fastest form that gives the right rows.

// IC1: shortestPath takes only bound nodes, and there is no COLLECT subquery
MATCH (person:Person {id: $personId})
MATCH (friend:Person {firstName: $firstName})
WHERE friend <> person
WITH person, friend
MATCH path = allShortestPaths((person)-[:KNOWS*1..3]-(friend))
WITH friend, min(length(path)) AS distance
ORDER BY distance, friend.lastName, friend.id
LIMIT 20
MATCH (friend)-[:IS_LOCATED_IN]->(city:City)
OPTIONAL MATCH (friend)-[study:STUDY_AT]->(university:University)-[:IS_LOCATED_IN]->(place:City)
WITH friend, distance, city,
     collect(CASE WHEN place IS NOT NULL THEN [university.name, study.classYear, place.name] END) AS universities
OPTIONAL MATCH (friend)-[work:WORK_AT]->(company:Company)-[:IS_LOCATED_IN]->(place:Country)
WITH friend, distance, city, universities,
     collect(CASE WHEN place IS NOT NULL THEN [company.name, work.workFrom, place.name] END) AS companies
RETURN friend.id AS friendId, friend.lastName AS lastName, distance, friend.birthday AS birthday,
       friend.creationDate AS creationDate, friend.gender AS gender, friend.browserUsed AS browserUsed,
       friend.locationIP AS locationIP, friend.email AS emails, friend.speaks AS languages, city.name AS cityName,
       list.sort(universities) AS universities, list.sort(companies) AS companies
ORDER BY distance, lastName, friendId;

// IC5: each forum's posts are walked once
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)
WHERE friend <> person
WITH DISTINCT friend
MATCH (friend)<-[membership:HAS_MEMBER]-(forum:Forum)
WHERE membership.joinDate > $minDate
WITH forum, collect(friend) AS friends
OPTIONAL MATCH (forum)-[:CONTAINER_OF]->(post:Post)-[:HAS_CREATOR]->(author)
WHERE author IN friends
WITH forum, count(post) AS postCount
RETURN forum.title AS title, postCount
ORDER BY postCount DESC, forum.id
LIMIT 20;

// IC7: a pattern in a projection is a list of paths
MATCH (person:Person {id: $personId})<-[:HAS_CREATOR]-(message:Message)<-[like:LIKES]-(liker:Person)
WITH person, liker, message, like.creationDate AS likeDate
ORDER BY likeDate DESC, message.id
WITH person, liker, head(collect({message: message, date: likeDate})) AS latest
RETURN liker.id AS likerId, liker.firstName AS firstName, liker.lastName AS lastName, latest.date AS likeDate,
       latest.message.id AS messageId, coalesce(latest.message.content, latest.message.imageFile) AS content,
       (latest.date - latest.message.creationDate) / 60000 AS minutesLatency,
       size((liker)-[:KNOWS]-(person)) = 0 AS isNew
ORDER BY likeDate DESC, likerId
LIMIT 20;

// IC10: there is no datetime(), so the month and the day are worked out from the days since 1 March of the year 0
MATCH (person:Person {id: $personId})-[:KNOWS*2]-(candidate:Person)
WITH DISTINCT person, candidate
WITH person, candidate, (candidate.birthday / 86400000 + 719468) % 146097 AS dayOfEra
WITH person, candidate, dayOfEra, (dayOfEra - dayOfEra / 1460 + dayOfEra / 36524 - dayOfEra / 146096) / 365 AS year
WITH person, candidate, dayOfEra - (365 * year + year / 4 - year / 100) AS dayOfYear
WITH person, candidate, dayOfYear, (5 * dayOfYear + 2) / 153 AS months
WITH person, candidate, (months + 2) % 12 + 1 AS month, dayOfYear - (153 * months + 2) / 5 + 1 AS day
WHERE candidate <> person AND ((month = $month AND day >= 21) OR (month = $month % 12 + 1 AND day < 22))
WITH person, candidate
WHERE NOT (candidate)-[:KNOWS]-(person)
MATCH (candidate)-[:IS_LOCATED_IN]->(city:City)
OPTIONAL MATCH (candidate)<-[:HAS_CREATOR]-(post:Post)
OPTIONAL MATCH (post)-[:HAS_TAG]->(tag:Tag)<-[:HAS_INTEREST]-(person)
WITH candidate, city, count(DISTINCT post) AS total, count(DISTINCT CASE WHEN tag IS NOT NULL THEN post END) AS common
RETURN candidate.id AS candidateId, candidate.firstName AS firstName, candidate.lastName AS lastName,
       common - (total - common) AS commonInterestScore, candidate.gender AS gender, city.name AS cityName
ORDER BY commonInterestScore DESC, candidateId
LIMIT 10;

// IC13: shortestPath is an expression, and is directed
MATCH (person1:Person {id: $person1Id}), (person2:Person {id: $person2Id})
WITH person1, person2
OPTIONAL MATCH path = allShortestPaths((person1)-[:KNOWS*]-(person2))
WITH person1, person2, min(length(path)) AS hops
RETURN CASE WHEN person1 = person2 THEN 0 ELSE coalesce(hops, -1) END AS shortestPathLength;

// IC14: allShortestPaths takes only bound nodes, and each person's replies are walked once
MATCH (person1:Person {id: $person1Id}), (person2:Person {id: $person2Id})
WITH person1, person2
MATCH path = allShortestPaths((person1)-[:KNOWS*]-(person2))
WITH [person IN nodes(path) | person.id] AS ids
WITH collect(CASE ids[0] WHEN $person1Id THEN ids ELSE reverse(ids) END) AS paths
UNWIND paths AS ids
UNWIND ids AS id
WITH paths, collect(DISTINCT id) AS members
UNWIND members AS replierId
OPTIONAL MATCH (:Person {id: replierId})<-[:HAS_CREATOR]-(comment:Comment)-[:REPLY_OF]->(message:Message)
               -[:HAS_CREATOR]->(author)
WHERE author.id IN members
WITH paths, replierId, author.id AS authorId, comment, message
WITH paths, replierId, authorId,
     sum(CASE WHEN comment IS NULL THEN 0.0 WHEN 'Post' IN labels(message) THEN 1.0 ELSE 0.5 END) AS weight
WITH paths, collect([replierId, authorId, weight]) AS replies
UNWIND paths AS personIdsInPath
UNWIND range(1, size(personIdsInPath) - 1) AS step
WITH replies, personIdsInPath, personIdsInPath[step - 1..step + 1] AS pair
WITH personIdsInPath, [reply IN replies WHERE reply[0] IN pair AND reply[1] IN pair AND reply[0] <> reply[1]] AS own
WITH personIdsInPath, reduce(total = 0.0, reply IN own | total + reply[2]) AS stepWeight
RETURN personIdsInPath, sum(stepWeight) AS pathWeight
ORDER BY pathWeight DESC, personIdsInPath;

// IS7: there is no EXISTS subquery
MATCH (message:Message {id: $messageId})<-[:REPLY_OF]-(comment:Comment)-[:HAS_CREATOR]->(author:Person)
OPTIONAL MATCH (message)-[:HAS_CREATOR]->(creator:Person)-[:KNOWS]-(author)
WITH comment, author, count(creator) AS friendships
RETURN comment.id AS commentId, comment.content AS content, comment.creationDate AS creationDate,
       author.id AS authorId, author.firstName AS firstName, author.lastName AS lastName,
       friendships > 0 AS knowsOriginalAuthor
ORDER BY creationDate DESC, authorId, commentId;

// INS1: a subquery imports with WITH
MATCH (city:City {id: $cityId})
CREATE (person:Person {
  id: $personId, firstName: $firstName, lastName: $lastName, gender: $gender, birthday: $birthday,
  creationDate: $creationDate, locationIP: $locationIP, browserUsed: $browserUsed, speaks: $languages, email: $emails
})-[:IS_LOCATED_IN]->(city)
WITH person
CALL { WITH person UNWIND $tagIds AS tagId MATCH (tag:Tag {id: tagId}) CREATE (person)-[:HAS_INTEREST]->(tag) }
CALL {
  WITH person UNWIND $studyAt AS study WITH person, study[0] AS id, study[1] AS year
  MATCH (university:University {id: id}) CREATE (person)-[:STUDY_AT {classYear: year}]->(university)
}
CALL {
  WITH person UNWIND $workAt AS work WITH person, work[0] AS id, work[1] AS year
  MATCH (company:Company {id: id}) CREATE (person)-[:WORK_AT {workFrom: year}]->(company)
};

// INS7: the parent is sought by a plain value
WITH CASE $replyToPostId WHEN -1 THEN $replyToCommentId ELSE $replyToPostId END AS parentId
MATCH (parent:Message {id: parentId})
MATCH (author:Person {id: $authorId}), (country:Country {id: $countryId})
CREATE (parent)<-[:REPLY_OF]-(comment:Comment:Message {
  id: $commentId, creationDate: $creationDate, locationIP: $locationIP, browserUsed: $browserUsed, content: $content,
  length: $length
})-[:HAS_CREATOR]->(author), (comment)-[:IS_LOCATED_IN]->(country)
WITH comment
UNWIND $tagIds AS tagId
MATCH (tag:Tag {id: tagId})
CREATE (comment)-[:HAS_TAG]->(tag);
