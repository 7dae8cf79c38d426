// Each case stands for a kind of query that invites a bad plan. `cases.py` describes the format.

// Shortest paths

// shortest_to_id: on network
MATCH p = shortestPath((a:Host {entry: true})-[:LINK*]->(b:Host {id: 200})) RETURN a.id AS a, length(p) AS hops;

// shortest_to_suffix: on network
MATCH p = shortestPath((a:Host {entry: true})-[:LINK*]->(b:Host)) WHERE b.name ENDS WITH '-200'
RETURN a.id AS a, length(p) AS hops;

// shortest_from_selected: on network
MATCH p = shortestPath((b:Host {vault: true})<-[:LINK*]-(a)) WHERE a <> b AND b.id < 2000
RETURN length(p) AS hops, count(*) AS pairs;

// shortest_to_selected: on network, like shortest_from_selected
MATCH p = shortestPath((a)-[:LINK*]->(b:Host {vault: true})) WHERE a <> b AND b.id < 2000
RETURN length(p) AS hops, count(*) AS pairs;

// shortest_set_to_set: on network
MATCH p = shortestPath((a:Host {entry: true})-[:LINK*]->(b:Host {vault: true}))
RETURN a.id AS a, b.id AS b, length(p) AS hops;

// all_shortest_to_any: on network
MATCH p = allShortestPaths((a:Host {id: 399})-[:LINK*]->(b:Host)) WHERE a <> b
RETURN length(p) AS hops, count(*) AS ways;

// Rings

// ring_written_out: on payments
MATCH (w:Wallet)-[:PAYS]->()-[:PAYS]->()-[:PAYS]->()-[:PAYS]->()-[:PAYS]->()-[:PAYS]->(w)
RETURN w.id AS wallet, count(*) AS rings;

// ring_of_relationships: on payments
MATCH (w:Wallet)-[:PAYS*2..6]->(w) RETURN w.id AS wallet, count(*) AS rings;

// ring_in_time_order: on payments
MATCH (w:Wallet)-[:SENDS]->(opening) ((x)-[:TO]->()-[:SENDS]->(y) WHERE y.at > x.at)+ (closing)-[:TO]->(w)
RETURN w.id AS wallet, count(*) AS rings;

// A condition that can fail, on the start of a path

// compared_boolean: on network
MATCH p = (a:Host)-[:LINK*1..4]->(b) WHERE a.entry = true RETURN length(p) AS hops, count(*) AS ways;

// bare_boolean: on network, like compared_boolean
MATCH p = (a:Host)-[:LINK*1..4]->(b) WHERE a.entry RETURN length(p) AS hops, count(*) AS ways;

// lowered_start: on network
MATCH (a:Host)-[:LINK*]->(b) WHERE toLower(a.name) = 'host-399' RETURN count(DISTINCT b) AS hosts;

// The end from which a path is searched

// bound_end: on network
MATCH (b:Host) WHERE b.name ENDS WITH '-7000' WITH b
MATCH p = (a:Host)-[:LINK*1..4]->(b) RETURN length(p) AS hops, count(*) AS ways;

// flag_beats_bound_end: on network, like bound_end
MATCH (b:Host) WHERE b.name ENDS WITH '-7000' WITH b
MATCH p = (a:Host {vault: false})-[:LINK*1..4]->(b) RETURN length(p) AS hops, count(*) AS ways;

// selective_end: on company
MATCH p = (t:Team WHERE t.code ENDS WITH '-990')<-[:PART_OF*]-(s:Staff)
RETURN s.id AS staff, length(p) AS depth;

// wrong_end: on company, like selective_end
MATCH p = (s)-[:PART_OF*]->(t:Team) WHERE (s:Staff OR s:Guest) AND t.code ENDS WITH '-990'
RETURN s.id AS staff, length(p) AS depth;

// An aggregate or a list that is carried into a later MATCH

// carried_average: on shop, changes all
MATCH (me:Buyer {id: 0})-[r:REVIEWED]->() WITH me, avg(r.stars) AS usual
MATCH (me)-[r:REVIEWED]->()<-[theirs:REVIEWED]-(other) WHERE r.stars > usual
RETURN other.id AS other, sum(theirs.stars) AS score ORDER BY score DESC, other LIMIT 10;

// carried_total: on company
MATCH (s:Staff) WITH toFloat(count(s)) AS everyone
MATCH (s:Staff) WITH everyone, s.grade AS grade, count(*) AS some, sum(s.id) AS ids
RETURN grade, ids, some / everyone AS share;

// not_in_collected: on company
MATCH (s:Staff)-[:PART_OF]->(:Team {id: 990}) WITH collect(s) AS exempt
MATCH (s:Staff) WHERE NOT s IN exempt RETURN s.grade AS grade, count(*) AS staff;

// Others

// limit_without_order: on shop
MATCH (:Buyer {id: 0})-[:REVIEWED]->()<-[:REVIEWED]-()-[:REVIEWED]->(i:Item)-[:IN]->(a)
RETURN i.id AS item, a.id AS aisle LIMIT 20;

// unrelated_optional: on company, like selective_end
MATCH (s:Staff) WHERE s.id < 10
OPTIONAL MATCH (t:Team)<-[:PART_OF*]-(m:Staff) WHERE t.code ENDS WITH '-100'
WITH s, collect(m.id) AS members WHERE NOT s.id IN members RETURN s.id AS staff;

// comprehension_over_a_path: on shop
MATCH p = (:Buyer {id: 1})-[:REVIEWED]->()<-[:REVIEWED]-(:Buyer {id: 2})
WITH nodes(p) AS stops ORDER BY stops[1].id LIMIT 3
RETURN [n IN stops | size([(b:Buyer)-[:REVIEWED]->(i)-[:IN]->(:Aisle {id: 11}) WHERE b.id = n.id OR i.id = n.id | 1])] AS ties;

// Spellings of a lookup

// seek: on company, no view
MATCH (s:Staff {id: 77}) RETURN s.grade AS grade;

// label_in_where: on company, like seek, no view
MATCH (s) WHERE s:Staff AND s.id = 77 RETURN s.grade AS grade;

// either_label: on company, like seek, no view
MATCH (s:Staff|Team {id: 77}) RETURN s.grade AS grade;

// last_by_index: on company, like seek, no view
MATCH (s:Staff) WHERE s.id IS NOT NULL RETURN s.id AS id ORDER BY id DESC LIMIT 1;

// selective_exists: on company, like seek, no view
MATCH (s:Staff) WHERE EXISTS { (s)-[:PART_OF]->(:Team {id: 990}) } RETURN count(*) AS staff;
