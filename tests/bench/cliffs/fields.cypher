// Ten questions from each of four fields, spelled as people there spell them. `cases.py` describes the format.

// Attack paths

// owned_to_domain_admins: on domain
MATCH p = allShortestPaths((u:User)-[:MemberOf|AdminTo|HasSession|GenericAll*1..]->(g:Group))
WHERE u.owned AND g.objectid ENDS WITH '-512'
RETURN u.name AS user, length(p) AS hops, count(*) AS routes;
MATCH p = allShortestPaths((u:User {owned: true})-[:MemberOf|AdminTo|HasSession|GenericAll*1..]->(:Group {id: 0}))
RETURN u.name AS user, length(p) AS hops, count(*) AS routes;

// exposure_of_high_value: on domain
MATCH p = shortestPath((n)-[:MemberOf|AdminTo|HasSession|GenericAll*1..]->(g:Group))
WHERE (n:User OR n:Computer) AND g.highvalue = true
RETURN g.name AS target, count(n) AS sources, avg(length(p)) AS hops;
MATCH p = shortestPath((g:Group {highvalue: true})<-[:MemberOf|AdminTo|HasSession|GenericAll*1..]-(n:User|Computer))
RETURN g.name AS target, count(n) AS sources, avg(length(p)) AS hops;

// three_routes_to_controllers: on domain
MATCH p = SHORTEST 3 (u:User WHERE u.owned)-[:MemberOf|AdminTo|HasSession]->+(c:Computer WHERE c.name STARTS WITH 'DC')
RETURN u.name AS user, c.name AS controller, length(p) AS hops;

// route_through_one_session: on domain
MATCH p = ANY SHORTEST (u:User {owned: true})-[:MemberOf]->+(:Group)-[:AdminTo]->(:Computer)
  -[:HasSession]->(:User)-[:MemberOf]->+(g:Group {highvalue: true})
RETURN u.name AS user, g.name AS target, length(p) AS hops;
MATCH p = (u:User {owned: true})-[:MemberOf]->+(:Group)-[:AdminTo]->(:Computer)
  -[:HasSession]->(:User)-[:MemberOf]->+(g:Group {highvalue: true})
RETURN u.name AS user, g.name AS target, min(length(p)) AS hops;

// kerberoastable_admins: on domain
MATCH (u:User)-[:MemberOf*1..]->(g:Group)
WHERE u.hasspn AND u.enabled AND any(sid IN ['S-1-5-21-77-512', 'S-1-5-21-77-519'] WHERE g.objectid = sid)
RETURN DISTINCT u.name AS user;
MATCH (g:Group)<-[:MemberOf*1..]-(u:User) WHERE g.id IN [0, 1] WITH DISTINCT u
WHERE u.hasspn = true AND u.enabled = true RETURN u.name AS user;

// admin_sessions_off_controllers: on domain
MATCH (dc:Computer)-[:MemberOf*1..]->(g:Group) WHERE g.objectid ENDS WITH '-516'
WITH collect(dc) AS controllers
MATCH (c:Computer)-[:HasSession]->(u:User)-[:MemberOf*1..]->(g:Group)
WHERE g.objectid ENDS WITH '-512' AND NOT c IN controllers
RETURN DISTINCT c.name AS computer, u.name AS admin;
MATCH (:Group {id: 0})<-[:MemberOf*1..]-(u:User)<-[:HasSession]-(c:Computer)
WHERE NOT EXISTS { (c)-[:MemberOf*1..]->(:Group {id: 3}) }
RETURN DISTINCT c.name AS computer, u.name AS admin;

// derivative_admin_rights: on domain
MATCH (u:User)-[:MemberOf|AdminTo|HasSession*3..]->(c:Computer) WHERE toUpper(u.name) = 'USER17@CORP'
RETURN count(DISTINCT c) AS computers;

// sessions_along_routes: on domain
MATCH p = allShortestPaths((:User {id: 517})-[:MemberOf|AdminTo|HasSession*]->(:Computer {id: 1}))
RETURN [n IN nodes(p) | n.name] AS route,
  reduce(total = 0, n IN nodes(p) |
    total + COUNT { (c:Computer)-[:HasSession]->(u:User) WHERE c.name = n.name AND u.enabled }) AS sessions;

// unprotected_service_accounts: on domain
MATCH (u:User {hasspn: true})
OPTIONAL MATCH (m:User)-[:MemberOf*1..]->(g:Group) WHERE g.name STARTS WITH 'PROTECTED USERS@'
WITH u, collect(m) AS protected WHERE NOT u IN protected
RETURN u.name AS user;
MATCH (:Group {id: 4})<-[:MemberOf*1..]-(m:User) WITH collect(m) AS protected
MATCH (u:User {hasspn: true}) WHERE NOT u IN protected RETURN u.name AS user;

// latest_logons: on domain, like seek, no view
MATCH (c:Computer)-[:HasSession]->(u:User) WHERE u.lastlogon > 0 AND u.enabled
RETURN u.name AS user, c.name AS computer ORDER BY u.lastlogon DESC, computer LIMIT 10;

// Fraud rings

// rings_of_large_transfers: on bank
MATCH p = (a:Account)-[:TRANSFER*3..5]->(a) WHERE all(t IN relationships(p) WHERE t.amount > 2000)
RETURN a.iban AS account, length(p) AS size, count(*) AS rings;
MATCH p = (a:Account) (()-[t:TRANSFER WHERE t.amount > 2000]->()){3,5} (a)
RETURN a.iban AS account, length(p) AS size, count(*) AS rings;

// rings_that_skim: on bank
MATCH (a:Account)-[:PERFORMS]->(first:Transaction)
  ((t:Transaction)-[:BENEFITS_TO]->(:Account)-[:PERFORMS]->(u:Transaction)
    WHERE t.at < u.at AND 0.8 <= u.amount / t.amount <= 1.0){2,6}
  (last:Transaction)-[:BENEFITS_TO]->(a)
RETURN a.iban AS account, first.amount AS sent, last.amount AS returned;

// rings_of_transactions: on bank
MATCH (a:Account) (()-[:PERFORMS]->(:Transaction)-[:BENEFITS_TO]->()){2,4} (a)
RETURN a.iban AS account, count(*) AS rings;
MATCH (a:Account)-[:TRANSFER*2..4]->(a) RETURN a.iban AS account, count(*) AS rings;

// shared_identifiers: on bank
MATCH (c:Customer)-[:USES*2..8]-(other) WHERE c.flagged AND other:Customer AND other <> c
RETURN c.id AS customer, count(DISTINCT other) AS linked;
MATCH (c:Customer {flagged: true})-[:USES*..8]-(other:Customer) WHERE other <> c
RETURN c.id AS customer, count(DISTINCT other) AS linked;

// countries_against_the_mean: on bank
MATCH ()-[t:TRANSFER]->() WITH avg(t.amount) AS mean
MATCH (a:Account)-[t:TRANSFER]->() WITH a.country AS country, mean, avg(t.amount) AS own
RETURN country, own / mean AS ratio;
CALL () { MATCH (a:Account)-[t:TRANSFER]->() RETURN a.country AS country, avg(t.amount) AS own }
WITH collect([country, own]) AS countries
CALL () { MATCH ()-[t:TRANSFER]->() RETURN avg(t.amount) AS mean }
UNWIND countries AS pair RETURN pair[0] AS country, pair[1] / mean AS ratio;

// frozen_to_offshore: on bank
MATCH p = SHORTEST 2 GROUPS (a:Account {frozen: true})-[:TRANSFER]->{1,12}(b:Account WHERE b.offshore)
RETURN a.iban AS source, b.iban AS sink, length(p) AS hops, count(*) AS routes;

// sources_of_funds: on bank
MATCH p = (:Account) (()-[t:TRANSFER]->() WHERE t.amount > 500){1,6} (sink:Account)
WHERE toInteger(right(sink.iban, 6)) = 4321
RETURN length(p) AS hops, count(*) AS chains;
MATCH (sink:Account) WHERE toInteger(right(sink.iban, 6)) = 4321 WITH DISTINCT sink
MATCH p = (sink) (()<-[t:TRANSFER]-() WHERE t.amount > 500){1,6} ()
RETURN length(p) AS hops, count(*) AS chains;

// chains_between_two_accounts: on bank
MATCH (a:Account {id: 1}), (b:Account {id: 2})
MATCH p = (a)-[:TRANSFER*..6]-(b)
RETURN length(p) AS hops, count(*) AS chains;

// payees_of_suspects: on bank
MATCH (c:Customer)-[:OWNS]->(a:Account) WHERE c.flagged WITH collect(a.id) AS suspects
MATCH (x:Account)-[t:TRANSFER]->(y:Account) WHERE any(suspect IN suspects WHERE suspect = x.id)
RETURN y.iban AS payee, sum(t.amount) AS received;
MATCH (:Customer {flagged: true})-[:OWNS]->(:Account)-[t:TRANSFER]->(y:Account)
RETURN y.iban AS payee, sum(t.amount) AS received;

// largest_transfer: on bank, like seek, no view
MATCH ()-[t:TRANSFER]->() RETURN max(t.amount) AS largest;

// Recommendations

// unseen_by_me: on cinema
MATCH (me:User {id: 7})-[:RATED]->(m:Movie) WITH me, collect(m) AS seen
MATCH (me)-[:FRIEND*1..2]-(peer:User)-[r:RATED]->(pick:Movie) WHERE r.rating >= 4 AND NOT pick IN seen
RETURN pick.title AS title, count(*) AS votes ORDER BY votes DESC, title LIMIT 10;
MATCH (me:User {id: 7})-[:FRIEND*1..2]-(peer:User)-[r:RATED]->(pick:Movie)
WHERE r.rating >= 4 AND NOT EXISTS { (me)-[:RATED]->(pick) }
RETURN pick.title AS title, count(*) AS votes ORDER BY votes DESC, title LIMIT 10;

// similar_taste: on cinema
MATCH (me:User {id: 7})-[r:RATED]->() WITH me, avg(r.rating) AS mean
MATCH (me)-[mine:RATED]->(:Movie)<-[theirs:RATED]-(other:User)
WITH other, sum((mine.rating - mean) * (theirs.rating - 2.75)) AS agreement, count(*) AS shared WHERE shared > 1
RETURN other.name AS name, agreement ORDER BY agreement DESC, name LIMIT 10;

// weighted_rating: on cinema
MATCH ()-[r:RATED]->() WITH avg(r.rating) AS prior
MATCH (m:Movie)<-[r:RATED]-() WITH m, prior, count(r) AS votes, sum(r.rating) AS total WHERE votes >= 50
RETURN m.title AS title, (total + 20 * prior) / (votes + 20) AS score ORDER BY score DESC, title LIMIT 10;

// shared_traits: on cinema
MATCH (m:Movie {id: 40})-[:IN_GENRE|ACTED_IN|DIRECTED]-(trait) WITH m, collect(DISTINCT trait) AS traits
MATCH (m)-[:IN_GENRE]->()<-[:IN_GENRE]-(other:Movie) WITH DISTINCT other, traits
RETURN other.title AS title, size([t IN traits WHERE EXISTS { (other)-[:IN_GENRE|ACTED_IN|DIRECTED]-(t) }]) AS shared
ORDER BY shared DESC, title LIMIT 10;

// people_you_may_know: on cinema
MATCH (me:User)-[:FRIEND*2..4]-(other:User)
WHERE toLower(me.name) = 'user 7' AND other <> me AND NOT (me)-[:FRIEND]-(other)
RETURN count(DISTINCT other) AS people;
MATCH (me:User {id: 7})-[:FRIEND*..4]-(other:User) WITH DISTINCT me, other
WHERE other <> me AND NOT (me)-[:FRIEND]-(other) RETURN count(other) AS people;

// degrees_from_a_star: on cinema
MATCH p = shortestPath((actor:Person)-[:ACTED_IN*]-(star:Person)) WHERE star.name =~ '(?i)person 12' AND actor <> star
RETURN length(p) / 2 AS degree, count(*) AS actors;
MATCH p = shortestPath((star:Person {id: 12})-[:ACTED_IN*]-(actor:Person)) WHERE actor <> star
RETURN length(p) / 2 AS degree, count(*) AS actors;

// who_can_tell_me: on cinema
MATCH p = ALL SHORTEST (:User {id: 7})-[:FRIEND]-{1,5}(fan:User)-[:RATED]->(:Movie {id: 3000})
RETURN nodes(p)[1].name AS friend, fan.name AS fan, count(*) AS ways;

// any_few_picks: on cinema
MATCH (:User {id: 7})-[:RATED]->(:Movie)-[:IN_GENRE]->(g:Genre)<-[:IN_GENRE]-(pick:Movie)<-[:ACTED_IN]-(actor)
RETURN pick.title AS title, g.name AS genre, actor.name AS actor LIMIT 25;

// more_by_this_director: on cinema
MATCH (m:Movie) WHERE EXISTS { MATCH (m)<-[:DIRECTED]-(d:Person) WHERE d.id = 5 }
RETURN m.title AS title, COUNT { (m)<-[:RATED]-() } AS ratings;
MATCH (:Person {id: 5})-[:DIRECTED]->(m:Movie) RETURN m.title AS title, COUNT { (m)<-[:RATED]-() } AS ratings;

// newest_in_a_genre: on cinema, like seek, no view
MATCH (m:Movie)-[:IN_GENRE]->(g:Genre) WHERE g.name = 'Genre 0'
WITH m.title AS title, m.released AS day RETURN title, day ORDER BY day DESC LIMIT 5;

// Permissions

// who_can_read: on drive
MATCH (p)-[:MEMBER_OF*]->(:Group)-[:GRANT]->(:Folder)-[:CONTAINS*]->(d:Document)
WHERE (p:User OR p:Service) AND toLower(d.name) = 'report-77.pdf'
RETURN DISTINCT p.name AS principal;
MATCH (d:Document) WHERE toLower(d.name) = 'report-77.pdf' WITH DISTINCT d
MATCH (d)<-[:CONTAINS*]-(:Folder)<-[:GRANT]-(:Group)<-[:MEMBER_OF*]-(p:User|Service)
RETURN DISTINCT p.name AS principal;

// granted_and_not_denied: on drive
MATCH (u:User {id: 5})
OPTIONAL MATCH (u)-[:MEMBER_OF*]->()-[:DENY]->()-[:CONTAINS*]->(denied:Document)
WITH u, collect(DISTINCT denied.id) AS denials
MATCH (u)-[:MEMBER_OF*]->()-[:GRANT]->()-[:CONTAINS*]->(d:Document) WHERE NOT d.id IN denials
RETURN count(DISTINCT d) AS documents;

// nearest_grants: on drive
MATCH p = ALL SHORTEST (:User {id: 5})-[:MEMBER_OF]->+(g:Group)-[:GRANT]->(:Folder)-[:CONTAINS]->+(:Document)
RETURN g.name AS through, length(p) AS steps, count(*) AS documents;

// groups_within_themselves: on drive
MATCH (g:Group)-[:MEMBER_OF]->{1,8}(g) RETURN DISTINCT g.name AS name;
MATCH (g:Group) WHERE EXISTS { (g)-[:MEMBER_OF*..8]->(g) } RETURN g.name AS name;

// inherited_sharing: on drive
MATCH (top:Folder) ((above)-[:CONTAINS]->(below:Folder) WHERE below.inherits AND below.clearance <= above.clearance + 1)*
  (:Folder)-[:CONTAINS]->(d:Document)
WHERE top.shared
RETURN top.id AS folder, count(d) AS documents;
MATCH (top:Folder {shared: true})
  ((above)-[:CONTAINS]->(below:Folder {inherits: true}) WHERE below.clearance <= above.clearance + 1)*
  (:Folder)-[:CONTAINS]->(d:Document)
RETURN top.id AS folder, count(d) AS documents;

// indirectly_privileged: on drive
MATCH (u)-[:MEMBER_OF*2..]->(g) WHERE u:User AND g:Group AND g.privileged
RETURN g.name AS name, count(DISTINCT u) AS members;
MATCH (g:Group {privileged: true})<-[:MEMBER_OF*]-(:Group)<-[:MEMBER_OF]-(u:User)
RETURN g.name AS name, count(DISTINCT u) AS members;

// externals_who_can_write: on drive
MATCH (u:User {external: true})-[:MEMBER_OF*]->(g:Group) WITH u, collect(DISTINCT g) AS groups
WHERE any(g IN groups WHERE EXISTS { (g)-[:GRANT {write: true}]->(:Folder {shared: true}) })
RETURN u.name AS name;
MATCH (u:User {external: true})
WHERE EXISTS { (u)-[:MEMBER_OF*]->(:Group)-[:GRANT {write: true}]->(:Folder {shared: true}) }
RETURN u.name AS name;

// auditors_of_shared_folders: on drive
MATCH (f:Folder {shared: true})
OPTIONAL MATCH (auditor:User)-[:MEMBER_OF*]->(g:Group) WHERE toUpper(g.name) = 'GROUP-430'
RETURN f.id AS folder, count(DISTINCT auditor) AS auditors;
MATCH (:Group {id: 430})<-[:MEMBER_OF*]-(auditor:User) WITH count(DISTINCT auditor) AS auditors
MATCH (f:Folder {shared: true}) RETURN f.id AS folder, auditors;

// principals_by_id: on drive, like seek, no view
MATCH (p) WHERE (p:User OR p:Service) AND any(wanted IN [5, 10005] WHERE p.id = wanted) RETURN p.name AS name;

// age_of_keys: on drive, like seek, no view
MATCH (u:User) RETURN min(u.rotated) AS oldest, max(u.rotated) AS newest;
