"""What cypher-shell, Neo4j Browser and mcp-neo4j-cypher ask of a server, beyond the procedures' own tests."""

from support import DriverTest, rows


class Tools(DriverTest):
    def test_explain_gives_the_type_without_parameters_and_changes_nothing(self) -> None:
        for query, kind in [
            ("MATCH (n {id: $id}) RETURN n", "r"),
            ("CREATE ({id: $id})", "w"),
            ("CALL apoc.merge.node($labels, $key) YIELD node RETURN node", "rw"),
            ("CREATE VIEW everything AS MATCH (n) RETURN n", "s"),
        ]:
            self.assertEqual(self.execute(f"EXPLAIN {query};").query_type, kind, query)
        self.assertEqual(rows(self.session, "MATCH (n) RETURN n") + rows(self.session, "SHOW VIEWS"), [])

    def test_the_system_database_answers_in_any_case(self) -> None:
        system = self.open(database="SYSTEM")
        self.assertEqual(system.run("CALL db.ping()").consume().database, "system")
        self.assertEqual(rows(system, "SHOW DATABASES YIELD name, home"), [["neo4j", True], ["system", False]])

    def test_the_schema_arrives_as_a_graph_whose_ids_find_nothing(self) -> None:
        self.execute("CREATE (:Card)-[:OF]->(:Bank)")
        [[nodes, [link]]] = rows(self.session, "CALL db.schema.visualization()")
        self.assertEqual((link.start_node["name"], link.type, link.end_node["name"]), ("Card", "OF", "Bank"))
        ids = [int(node.element_id.rsplit(":", 1)[1]) for node in nodes]
        self.assertEqual(rows(self.session, "MATCH (n) WHERE id(n) IN $ids RETURN n", ids=ids), [])

    def test_apoc_merge_counts_its_writes(self) -> None:
        query = "CALL apoc.merge.node(['A', 'B'], {id: 1}, {new: true}, {})"
        first, second = self.execute(query).counters, self.execute(query).counters
        self.assertEqual((first.nodes_created, first.labels_added, first.properties_set), (1, 2, 2))
        self.assertFalse(second.contains_updates)
