"""LlamaIndex's property graph store."""

from llama_index.core import PropertyGraphIndex
from llama_index.core.base.embeddings.base import BaseEmbedding
from llama_index.core.graph_stores.types import ChunkNode, EntityNode, Relation
from llama_index.core.indices.property_graph import VectorContextRetriever
from llama_index.core.llms import MockLLM
from llama_index.core.vector_stores.types import MetadataFilter, MetadataFilters, VectorStoreQuery
from llama_index.graph_stores.neo4j import Neo4jPropertyGraphStore

from support import PASSWORD, TEXTS, URI, USER, LibraryTest, embed


class Words(BaseEmbedding):
    def _get_text_embedding(self, text: str) -> list[float]:
        return embed(text)

    def _get_query_embedding(self, query: str) -> list[float]:
        return embed(query)

    async def _aget_query_embedding(self, query: str) -> list[float]:
        return embed(query)


def entity(label: str, name: str, **properties: object) -> EntityNode:
    return EntityNode(label=label, name=name, properties=properties, embedding=embed(name))


class Store(LibraryTest):
    def setUp(self) -> None:
        super().setUp()
        self.store = self.connect()
        chunk = ChunkNode(text=TEXTS[0], id_="chunk", embedding=embed(TEXTS[0]))
        rhine = entity("River", "Rhine", length=1233, triplet_source_id="chunk")
        self.store.upsert_nodes([chunk, rhine, entity("City", "Basel", size=2), entity("Land", "Switzerland")])
        links = [("Rhine", "FLOWS_THROUGH", "Basel"), ("Basel", "LIES_IN", "Switzerland")]
        self.store.upsert_relations([Relation(source_id=a, label=label, target_id=b) for a, label, b in links * 2])

    def connect(self, **options: object) -> Neo4jPropertyGraphStore:
        store = Neo4jPropertyGraphStore(USER, PASSWORD, URI, **options)
        self.addCleanup(store.close)
        return store

    def test_nodes_and_triplets_come_back(self) -> None:
        [rhine] = self.store.get(properties={"length": 1233})
        self.assertEqual((rhine.name, rhine.properties["length"]), ("Rhine", 1233))
        self.assertEqual(self.store.get(ids=["chunk"])[0].text, TEXTS[0])
        triplets = self.store.get_triplets(entity_names=["Basel"])
        labels = [[part.label for part in triplet] for triplet in triplets]
        self.assertCountEqual(labels, [["River", "FLOWS_THROUGH", "City"], ["City", "LIES_IN", "Land"]])
        self.assertEqual([end.name for _, _, end in self.store.get_rel_map([rhine], depth=1)], ["Basel"])
        self.store.delete(entity_names=["Basel"])
        self.assertEqual(self.store.get_triplets(entity_names=["Rhine"]), [])

    def test_vector_queries(self) -> None:
        nodes, scores = self.store.vector_query(VectorStoreQuery(embed("Basel"), similarity_top_k=2))
        self.assertEqual((len(nodes), nodes[0].name), (2, "Basel"))
        self.assertAlmostEqual(scores[0], 1.0, places=5)
        long = MetadataFilters(filters=[MetadataFilter(key="length", value=1000, operator=">")])
        nodes, _ = self.store.vector_query(VectorStoreQuery(embed("Basel"), similarity_top_k=2, filters=long))
        self.assertEqual([node.name for node in nodes], ["Rhine"])

    def test_the_schema_has_example_values(self) -> None:
        schema = self.connect(enhanced_schema=True).get_schema_str()
        self.assertIn("(:River)-[:FLOWS_THROUGH]->(:City)", schema)
        self.assertIn("`length`: INTEGER Min: 1233, Max: 1233", schema)

    def test_an_index_retrieves_the_paths_around_an_entity(self) -> None:
        index = PropertyGraphIndex.from_existing(self.store, llm=MockLLM(), embed_model=Words())
        by_vector = VectorContextRetriever(self.store, embed_model=Words(), similarity_top_k=1, include_text=False)
        found = index.as_retriever(sub_retrievers=[by_vector]).retrieve("Switzerland")
        self.assertEqual([it.text.count("LIES_IN") for it in found], [1])
