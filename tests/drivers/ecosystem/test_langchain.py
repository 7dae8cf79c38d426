"""langchain-neo4j's Neo4jGraph. tests/web/ecosystem.rs starts a server and sets the variables."""

import os
import unittest

from langchain_core.documents import Document
from langchain_neo4j import Neo4jGraph
from langchain_neo4j.graphs.graph_document import GraphDocument, Node, Relationship

USER, PASSWORD = os.environ["RETEGRAPH_AUTH"].split("/", 1)


def document() -> GraphDocument:
    river = Node(id="Rhine", type="River", properties={"length": 1233})
    city = Node(id="Basel", type="Old City", properties={"languages": ["de", "fr"]})
    flows = Relationship(source=river, target=city, type="flows through", properties={"width": 0.2})
    source = Document(page_content="The Rhine flows through Basel.")
    return GraphDocument(nodes=[river, city], relationships=[flows], source=source)


class Graph(unittest.TestCase):
    def setUp(self) -> None:
        self.graph = self.connect()
        # A managed transaction refuses this, and the package must see that it can run it on its own.
        self.graph.query("MATCH (n) CALL (n) { DETACH DELETE n } IN TRANSACTIONS")
        self.graph.refresh_schema()

    def connect(self, enhanced_schema: bool = False) -> Neo4jGraph:
        graph = Neo4jGraph(os.environ["RETEGRAPH_URI"], USER, PASSWORD, timeout=120, enhanced_schema=enhanced_schema)
        self.addCleanup(graph.close)
        return graph

    def column(self, query: str) -> list[object]:
        return [value for row in self.graph.query(query) for value in row.values()]

    def test_documents_merge_and_give_a_schema(self) -> None:
        self.graph.add_graph_documents([document(), document()], include_source=True)
        self.assertEqual(self.column("RETURN COUNT { () } AS nodes, COUNT { ()-->() } AS relationships"), [3, 3])
        self.assertEqual(
            self.connect().schema.splitlines(),
            [
                "Node properties:",
                "Document {id: STRING, text: STRING}",
                "Old City {id: STRING, languages: LIST}",
                "River {id: STRING, length: INTEGER}",
                "Relationship properties:",
                "FLOWS_THROUGH {width: FLOAT}",
                "The relationships:",
                "(:Document)-[:MENTIONS]->(:Old City)",
                "(:Document)-[:MENTIONS]->(:River)",
                "(:River)-[:FLOWS_THROUGH]->(:Old City)",
            ],
        )

    def test_documents_under_a_base_label_reach_a_view(self) -> None:
        self.graph.query("CREATE VIEW ports AS MATCH (:River)-->(city:__Entity__) RETURN city.id AS city")
        self.addCleanup(self.graph.query, "DROP VIEW ports")
        self.graph.add_graph_documents([document(), document()], include_source=True, baseEntityLabel=True)
        self.assertEqual(self.column("FROM ports RETURN city"), ["Basel"])
        metadata = self.connect().structured_schema["metadata"]
        self.assertEqual([it["labelsOrTypes"] for it in metadata["constraint"]], [["__Entity__"]])
        self.assertIn(
            ("__Entity__", 2, 2.0), [(it["label"], it["size"], it["distinctValues"]) for it in metadata["index"]]
        )

    def test_the_enhanced_schema_has_example_values(self) -> None:
        self.graph.add_graph_documents([document()])
        # From 10,000 nodes on, the package asks an index for the values.
        self.graph.query("CREATE INDEX FOR (g:Gauge) ON (g.bank)")
        self.graph.query("UNWIND range(1, 10000) AS i CREATE (:Gauge {bank: ['left', 'right'][i % 2]})")
        schema = self.connect(enhanced_schema=True).schema
        for line in [
            "`bank`: STRING Available options: ['left', 'right']",
            "`id`: STRING Available options: ['Rhine']",
            "`length`: INTEGER Min: 1233, Max: 1233",
            "`languages`: LIST Min Size: 2, Max Size: 2",
            "`width`: FLOAT Min: 0.2, Max: 0.2",
        ]:
            self.assertIn(line, schema)
