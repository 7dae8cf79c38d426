// The 14 complex and 7 short reads of LDBC SNB Interactive v1, written from the benchmark's specification.
//
// A statement starts with `// NAME: title` and ends with a semicolon. Each `// $name = literal` gives a value with
// which the query has rows on the test data. Times are milliseconds since 1970. Where the specification has a set or
// leaves ties open, the query sorts, so that it has exactly one right answer.

// IC1: Transitive friends with a certain name
// $personId = 4398046511333
// $firstName = 'John'
MATCH path = shortestPath((person:Person {id: $personId})-[:KNOWS*1..3]-(friend:Person {firstName: $firstName}))
WHERE friend <> person
WITH friend, length(path) AS distance
ORDER BY distance, friend.lastName, friend.id
LIMIT 20
MATCH (friend)-[:IS_LOCATED_IN]->(city:City)
RETURN friend.id AS friendId, friend.lastName AS lastName, distance, friend.birthday AS birthday,
       friend.creationDate AS creationDate, friend.gender AS gender, friend.browserUsed AS browserUsed,
       friend.locationIP AS locationIP, friend.email AS emails, friend.speaks AS languages, city.name AS cityName,
       COLLECT {
         MATCH (friend)-[study:STUDY_AT]->(university:University)-[:IS_LOCATED_IN]->(place:City)
         RETURN [university.name, study.classYear, place.name] AS entry ORDER BY entry
       } AS universities,
       COLLECT {
         MATCH (friend)-[work:WORK_AT]->(company:Company)-[:IS_LOCATED_IN]->(place:Country)
         RETURN [company.name, work.workFrom, place.name] AS entry ORDER BY entry
       } AS companies
ORDER BY distance, lastName, friendId;

// IC2: Recent messages by your friends
// $personId = 4398046511333
// $maxDate = 1292000000000
MATCH (:Person {id: $personId})-[:KNOWS]-(friend:Person)<-[:HAS_CREATOR]-(message:Message)
WHERE message.creationDate < $maxDate
RETURN friend.id AS friendId, friend.firstName AS firstName, friend.lastName AS lastName, message.id AS messageId,
       coalesce(message.content, message.imageFile) AS content, message.creationDate AS creationDate
ORDER BY creationDate DESC, messageId
LIMIT 20;

// IC3: Friends and friends of friends that have been to given countries
// $personId = 4398046511333
// $countryXName = 'Algeria'
// $countryYName = 'Hungary'
// $startDate = 1262304000000
// $durationDays = 365
MATCH (x:Country {name: $countryXName}), (y:Country {name: $countryYName})
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)-[:IS_LOCATED_IN]->()-[:IS_PART_OF]->(home:Country)
WHERE friend <> person AND NOT home IN [x, y]
WITH DISTINCT friend, x, y
MATCH (friend)<-[:HAS_CREATOR]-(message:Message)-[:IS_LOCATED_IN]->(country:Country)
WHERE country IN [x, y] AND $startDate <= message.creationDate < $startDate + $durationDays * 86400000
WITH friend, count(CASE country WHEN x THEN 1 END) AS xCount, count(CASE country WHEN y THEN 1 END) AS yCount
WHERE xCount > 0 AND yCount > 0
RETURN friend.id AS friendId, friend.firstName AS firstName, friend.lastName AS lastName, xCount, yCount,
       xCount + yCount AS total
ORDER BY total DESC, friendId
LIMIT 20;

// IC4: New topics
// $personId = 4398046511333
// $startDate = 1288569600000
// $durationDays = 45
MATCH (:Person {id: $personId})-[:KNOWS]-(:Person)<-[:HAS_CREATOR]-(post:Post)-[:HAS_TAG]->(tag:Tag)
WHERE post.creationDate < $startDate + $durationDays * 86400000
WITH tag, count(DISTINCT post) AS postCount, min(post.creationDate) AS firstUse
WHERE firstUse >= $startDate
RETURN tag.name AS tagName, postCount
ORDER BY postCount DESC, tagName
LIMIT 10;

// IC5: New groups
// $personId = 4398046511333
// $minDate = 1288569600000
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)
WHERE friend <> person
WITH DISTINCT friend
MATCH (friend)<-[membership:HAS_MEMBER]-(forum:Forum)
WHERE membership.joinDate > $minDate
OPTIONAL MATCH (friend)<-[:HAS_CREATOR]-(post:Post)<-[:CONTAINER_OF]-(forum)
WITH forum, count(post) AS postCount
RETURN forum.title AS title, postCount
ORDER BY postCount DESC, forum.id
LIMIT 20;

// IC6: Tag co-occurrence
// $personId = 4398046511333
// $tagName = 'Carl_Gustaf_Emil_Mannerheim'
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)
WHERE friend <> person
WITH DISTINCT friend
MATCH (friend)<-[:HAS_CREATOR]-(post:Post)-[:HAS_TAG]->(:Tag {name: $tagName}), (post)-[:HAS_TAG]->(other:Tag)
WHERE other.name <> $tagName
RETURN other.name AS tagName, count(post) AS postCount
ORDER BY postCount DESC, tagName
LIMIT 10;

// IC7: Recent likers
// $personId = 4398046511333
MATCH (person:Person {id: $personId})<-[:HAS_CREATOR]-(message:Message)<-[like:LIKES]-(liker:Person)
WITH person, liker, message, like.creationDate AS likeDate
ORDER BY likeDate DESC, message.id
WITH person, liker, head(collect({message: message, date: likeDate})) AS latest
RETURN liker.id AS likerId, liker.firstName AS firstName, liker.lastName AS lastName, latest.date AS likeDate,
       latest.message.id AS messageId, coalesce(latest.message.content, latest.message.imageFile) AS content,
       (latest.date - latest.message.creationDate) / 60000 AS minutesLatency, NOT (liker)-[:KNOWS]-(person) AS isNew
ORDER BY likeDate DESC, likerId
LIMIT 20;

// IC8: Recent replies
// $personId = 4398046511333
MATCH (:Person {id: $personId})<-[:HAS_CREATOR]-(:Message)<-[:REPLY_OF]-(comment:Comment),
      (comment)-[:HAS_CREATOR]->(author:Person)
RETURN author.id AS authorId, author.firstName AS firstName, author.lastName AS lastName,
       comment.creationDate AS creationDate, comment.id AS commentId, comment.content AS content
ORDER BY creationDate DESC, commentId
LIMIT 20;

// IC9: Recent messages by friends or friends of friends
// $personId = 4398046511333
// $maxDate = 1292000000000
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)
WHERE friend <> person
WITH DISTINCT friend
MATCH (friend)<-[:HAS_CREATOR]-(message:Message)
WHERE message.creationDate < $maxDate
RETURN friend.id AS friendId, friend.firstName AS firstName, friend.lastName AS lastName, message.id AS messageId,
       coalesce(message.content, message.imageFile) AS content, message.creationDate AS creationDate
ORDER BY creationDate DESC, messageId
LIMIT 20;

// IC10: Friend recommendation
// $personId = 4398046511333
// $month = 5
MATCH (person:Person {id: $personId})-[:KNOWS*2]-(candidate:Person)-[:IS_LOCATED_IN]->(city:City)
WHERE candidate <> person AND NOT (candidate)-[:KNOWS]-(person)
WITH DISTINCT person, candidate, city, datetime({epochMillis: candidate.birthday}) AS birthday
WHERE (birthday.month = $month AND birthday.day >= 21) OR (birthday.month = $month % 12 + 1 AND birthday.day < 22)
OPTIONAL MATCH (candidate)<-[:HAS_CREATOR]-(post:Post)
WITH person, candidate, city, collect(post) AS posts
WITH candidate, city, size(posts) AS total,
     size([post IN posts WHERE (post)-[:HAS_TAG]->(:Tag)<-[:HAS_INTEREST]-(person)]) AS common
RETURN candidate.id AS candidateId, candidate.firstName AS firstName, candidate.lastName AS lastName,
       common - (total - common) AS commonInterestScore, candidate.gender AS gender, city.name AS cityName
ORDER BY commonInterestScore DESC, candidateId
LIMIT 10;

// IC11: Job referral
// $personId = 4398046511333
// $countryName = 'India'
// $workFromYear = 2011
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)
WHERE friend <> person
WITH DISTINCT friend
MATCH (friend)-[work:WORK_AT]->(company:Company)-[:IS_LOCATED_IN]->(:Country {name: $countryName})
WHERE work.workFrom < $workFromYear
RETURN friend.id AS friendId, friend.firstName AS firstName, friend.lastName AS lastName, company.name AS companyName,
       work.workFrom AS workFrom
ORDER BY workFrom, friendId, companyName DESC
LIMIT 10;

// IC12: Expert search
// $personId = 4398046511333
// $tagClassName = 'Person'
MATCH (:Person {id: $personId})-[:KNOWS]-(friend:Person)<-[:HAS_CREATOR]-(comment:Comment)-[:REPLY_OF]->(post:Post),
      (post)-[:HAS_TAG]->(tag:Tag)-[:HAS_TYPE]->(:TagClass)-[:IS_SUBCLASS_OF*0..]->(:TagClass {name: $tagClassName})
WITH friend, comment, tag
ORDER BY tag.name
RETURN friend.id AS friendId, friend.firstName AS firstName, friend.lastName AS lastName,
       collect(DISTINCT tag.name) AS tagNames, count(DISTINCT comment) AS replyCount
ORDER BY replyCount DESC, friendId
LIMIT 20;

// IC13: Single shortest path
// $person1Id = 143
// $person2Id = 2199023255689
MATCH (person1:Person {id: $person1Id}), (person2:Person {id: $person2Id})
OPTIONAL MATCH path = shortestPath((person1)-[:KNOWS*0..]-(person2))
RETURN coalesce(length(path), -1) AS shortestPathLength;

// IC14: Trusted connection paths
// $person1Id = 143
// $person2Id = 2199023255689
MATCH path = allShortestPaths((:Person {id: $person1Id})-[:KNOWS*0..]-(:Person {id: $person2Id}))
CALL (path) {
  UNWIND relationships(path) AS friendship
  WITH startNode(friendship) AS one, endNode(friendship) AS other
  UNWIND [[one, other], [other, one]] AS pair
  WITH pair[0] AS replier, pair[1] AS author
  MATCH (replier)<-[:HAS_CREATOR]-(:Comment)-[:REPLY_OF]->(message:Message)-[:HAS_CREATOR]->(author)
  RETURN toFloat(sum(CASE WHEN message:Post THEN 1.0 ELSE 0.5 END)) AS pathWeight
}
RETURN [person IN nodes(path) | person.id] AS personIdsInPath, pathWeight
ORDER BY pathWeight DESC, personIdsInPath;

// IS1: Profile of a person
// $personId = 4398046511333
MATCH (person:Person {id: $personId})-[:IS_LOCATED_IN]->(city:City)
RETURN person.firstName AS firstName, person.lastName AS lastName, person.birthday AS birthday,
       person.locationIP AS locationIP, person.browserUsed AS browserUsed, city.id AS cityId, person.gender AS gender,
       person.creationDate AS creationDate;

// IS2: Recent messages of a person
// $personId = 4398046511333
MATCH (:Person {id: $personId})<-[:HAS_CREATOR]-(message:Message)
WITH message
ORDER BY message.creationDate DESC, message.id DESC
LIMIT 10
MATCH (message)-[:REPLY_OF*0..]->(post:Post)-[:HAS_CREATOR]->(poster:Person)
RETURN message.id AS messageId, coalesce(message.content, message.imageFile) AS content,
       message.creationDate AS creationDate, post.id AS postId, poster.id AS posterId, poster.firstName AS firstName,
       poster.lastName AS lastName
ORDER BY creationDate DESC, messageId DESC;

// IS3: Friends of a person
// $personId = 4398046511333
MATCH (:Person {id: $personId})-[friendship:KNOWS]-(friend:Person)
RETURN friend.id AS friendId, friend.firstName AS firstName, friend.lastName AS lastName,
       friendship.creationDate AS friendshipDate
ORDER BY friendshipDate DESC, friendId;

// IS4: Content of a message
// $messageId = 274877907632
MATCH (message:Message {id: $messageId})
RETURN message.creationDate AS creationDate, coalesce(message.content, message.imageFile) AS content;

// IS5: Creator of a message
// $messageId = 274877907632
MATCH (:Message {id: $messageId})-[:HAS_CREATOR]->(creator:Person)
RETURN creator.id AS creatorId, creator.firstName AS firstName, creator.lastName AS lastName;

// IS6: Forum of a message
// $messageId = 274877907632
MATCH (:Message {id: $messageId})-[:REPLY_OF*0..]->(:Post)<-[:CONTAINER_OF]-(forum:Forum),
      (forum)-[:HAS_MODERATOR]->(moderator:Person)
RETURN forum.id AS forumId, forum.title AS title, moderator.id AS moderatorId, moderator.firstName AS firstName,
       moderator.lastName AS lastName;

// IS7: Replies of a message
// $messageId = 206158431892
MATCH (message:Message {id: $messageId})<-[:REPLY_OF]-(comment:Comment)-[:HAS_CREATOR]->(author:Person)
RETURN comment.id AS commentId, comment.content AS content, comment.creationDate AS creationDate,
       author.id AS authorId, author.firstName AS firstName, author.lastName AS lastName,
       EXISTS { (message)-[:HAS_CREATOR]->(:Person)-[:KNOWS]-(author) } AS knowsOriginalAuthor
ORDER BY creationDate DESC, authorId, commentId;
