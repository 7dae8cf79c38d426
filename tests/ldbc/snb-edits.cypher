// Deletes and edits, which the update streams lack. Each gets the ids `$person`, `$other` and `$message`, a random
// integer `$n`, and `$spared`, the ids of the nodes from which the reads start.

// person: Delete a person, and leave their messages without a creator
MATCH (person:Person {id: $other}) WHERE NOT person.id IN $spared DETACH DELETE person;

// thread: Delete a message with all replies below it
MATCH (:Message {id: $message})<-[:REPLY_OF*0..]-(message:Message) WHERE NOT message.id IN $spared
DETACH DELETE message;

// forum: Delete some of a person's forums, and leave their posts
MATCH (:Person {id: $other})<-[:HAS_MEMBER]-(forum:Forum) WHERE forum.id % 11 = $n % 11 DETACH DELETE forum;

// unfriend: End some of a person's friendships
MATCH (:Person {id: $person})-[friendship:KNOWS]-(friend) WHERE friend.id % 11 = $n % 11 DELETE friendship;

// befriend: Start a friendship
MATCH (person:Person {id: $person}), (other:Person {id: $other}) WHERE person <> other
MERGE (person)-[friendship:KNOWS]-(other) SET friendship.creationDate = 1290000000000 + $n;

// withdraw: Delete some of a person's likes, memberships, interests, jobs and studies
MATCH (:Person {id: $person})-[tie:LIKES|HAS_MEMBER|HAS_INTEREST|WORK_AT|STUDY_AT]-(target) WHERE target.id % 3 = $n % 3
DELETE tie;

// backdate: Change when a person liked, joined and started work
MATCH (person:Person {id: $person})
FOREACH (like IN [(person)-[like:LIKES]->() | like] | SET like.creationDate = like.creationDate - $n)
FOREACH (joining IN [(person)<-[joining:HAS_MEMBER]-() | joining] | SET joining.joinDate = joining.joinDate - $n)
FOREACH (work IN [(person)-[work:WORK_AT]->() | work] | SET work.workFrom = 1998 + $n % 15);

// rename: Change a person's names and birthday
MATCH (person:Person {id: $person}), (other:Person {id: $other})
SET person.firstName = ['John', other.firstName, null][$n % 3], person.lastName = other.lastName,
    person.birthday = person.birthday + $n;

// move: Move a person to another's city
MATCH (person:Person {id: $person})-[home:IS_LOCATED_IN]->(), (:Person {id: $other})-[:IS_LOCATED_IN]->(city)
DELETE home CREATE (person)-[:IS_LOCATED_IN]->(city);

// rewrite: Change a message's content and time
MATCH (message:Message {id: $message})
SET message.content = CASE WHEN $n % 3 > 0 THEN 'edit ' + $n END, message.creationDate = 1288000000000 + $n;

// reattribute: Give a message another creator
MATCH (message:Message {id: $message})-[creation:HAS_CREATOR]->(), (person:Person {id: $person})
DELETE creation CREATE (message)-[:HAS_CREATOR]->(person);

// travel: Move some of a person's messages abroad
MATCH (:Person {id: $person})<-[:HAS_CREATOR]-(message)-[location:IS_LOCATED_IN]->() WHERE message.id % 5 = $n % 5
MATCH (country:Country {name: ['Algeria', 'Hungary'][message.id % 2]})
DELETE location CREATE (message)-[:IS_LOCATED_IN]->(country);

// untag: Take some tags from a person's posts
MATCH (:Person {id: $person})<-[:HAS_CREATOR]-(:Post)-[tagging:HAS_TAG]->(tag) WHERE tag.id % 2 = $n % 2 DELETE tagging;

// relabel: Make a comment no longer one
MATCH (comment:Comment {id: $message}) REMOVE comment:Comment;

// reclassify: Move a class of tags to the top of the hierarchy
MATCH (class:TagClass)-[link:IS_SUBCLASS_OF]->(), (top:TagClass {name: 'Thing'}) WHERE class.id % 17 = $n % 17
DELETE link CREATE (class)-[:IS_SUBCLASS_OF]->(top);
