"""neo4j-graphrag's indexes, retrievers and pipeline."""

import asyncio
import json
from typing import Any

from neo4j_graphrag import indexes
from neo4j_graphrag.embeddings.base import Embedder
from neo4j_graphrag.exceptions import SearchQueryParseError
from neo4j_graphrag.experimental.pipeline.kg_builder import SimpleKGPipeline
from neo4j_graphrag.generation import GraphRAG
from neo4j_graphrag.llm import LLMInterface, LLMResponse
from neo4j_graphrag.retrievers import (
    HybridCypherRetriever,
    HybridRetriever,
    Text2CypherRetriever,
    VectorCypherRetriever,
    VectorRetriever,
)

from support import DIMENSIONS, TEXTS, LibraryTest, embed

AUTHOR = "MATCH (node)<-[:WROTE]-(author) RETURN author.name AS author, score"


class Words(Embedder):
    def embed_query(self, text: str) -> list[float]:
        return embed(text)


class Parrot(LLMInterface):
    """Gives one answer to everything, and keeps the last prompt."""

    def __init__(self, answer: str) -> None:
        super().__init__("parrot")
        self.answer = answer
        self.prompt = ""

    def invoke(self, input: str, *_arguments: object, **_options: object) -> LLMResponse:
        self.prompt = input
        return LLMResponse(content=self.answer)

    async def ainvoke(self, input: str, *_arguments: object, **_options: object) -> LLMResponse:
        return self.invoke(input)


class Retrievers(LibraryTest):
    def setUp(self) -> None:
        super().setUp()
        indexes.create_vector_index(self.driver, "vectors", "Chunk", "embedding", DIMENSIONS, "cosine")
        indexes.create_fulltext_index(self.driver, "words", "Chunk", ["text"])
        ids = self.column(
            "UNWIND range(0, 2) AS page "
            "CREATE (:Author {name: 'author ' + page})-[:WROTE]->(c:Chunk {page: page, text: $texts[page]}) "
            "RETURN elementId(c)",
            texts=TEXTS,
        )
        indexes.upsert_vectors(self.driver, ids, "embedding", [embed(text) for text in TEXTS])

    def test_indexes_are_described_and_dropped(self) -> None:
        vectors: Any = indexes.retrieve_vector_index_info(self.driver, "vectors", "Chunk", "embedding")
        self.assertEqual(vectors["options"]["indexConfig"]["vector.dimensions"], DIMENSIONS)
        words: Any = indexes.retrieve_fulltext_index_info(self.driver, "words", "Chunk", ["text"])
        self.assertEqual((words["type"], words["properties"]), ("FULLTEXT", ["text"]))
        indexes.drop_index_if_exists(self.driver, "vectors")
        self.assertEqual(self.column("SHOW INDEXES YIELD name"), ["words"])

    def test_vector_retrievers(self) -> None:
        retriever = VectorRetriever(self.driver, "vectors", Words(), return_properties=["page"])
        for filters, page in [(None, 1), ({"page": {"$eq": 2}}, 2)]:
            [record] = retriever.get_search_results(query_text="deep valleys", top_k=1, filters=filters).records
            self.assertEqual(record["node"], {"page": page})
        with_author = VectorCypherRetriever(self.driver, "vectors", AUTHOR, Words())
        [record] = with_author.get_search_results(query_text="apple trees", top_k=1).records
        self.assertEqual(record["author"], "author 2")

    def test_hybrid_retrievers(self) -> None:
        retriever = HybridRetriever(self.driver, "vectors", "words", Words(), return_properties=["page"])
        for alpha, page in [(1.0, 0), (0.1, 2)]:
            search = {"query_text": "bees", "query_vector": embed(TEXTS[0]), "ranker": "linear", "alpha": alpha}
            [record] = retriever.get_search_results(top_k=1, **search).records
            self.assertEqual(record["node"], {"page": page})
        with_author = HybridCypherRetriever(self.driver, "vectors", "words", AUTHOR, Words())
        [record] = with_author.get_search_results(query_text="Rhine", top_k=1).records
        self.assertEqual(record["author"], "author 0")

    def test_a_malformed_search_string_is_recognised(self) -> None:
        with self.assertRaises(SearchQueryParseError):
            HybridRetriever(self.driver, "vectors", "words", Words()).search(query_text='bees AND ("apple')

    def test_text_to_cypher_sees_the_schema(self) -> None:
        model = Parrot("MATCH (a:Author) RETURN count(a) AS authors")
        [record] = Text2CypherRetriever(self.driver, model).get_search_results("How many authors?").records
        self.assertEqual(record["authors"], 3)
        self.assertIn("(:Author)-[:WROTE]->(:Chunk)", model.prompt)

    def test_what_is_found_reaches_the_model(self) -> None:
        model = Parrot("Basel")
        rag = GraphRAG(VectorRetriever(self.driver, "vectors", Words(), return_properties=["text"]), model)
        rag.search("Where is the Rhine?", retriever_config={"top_k": 1})
        self.assertIn(TEXTS[0], model.prompt)


class Pipeline(LibraryTest):
    def test_it_writes_a_graph_and_merges_equal_entities(self) -> None:
        nodes = [
            {"id": "0", "label": "River", "properties": {"name": "Rhine"}},
            {"id": "1", "label": "City", "properties": {"name": "Basel"}},
        ]
        flows = {"type": "FLOWS_THROUGH", "start_node_id": "0", "end_node_id": "1", "properties": {}}
        model = Parrot(json.dumps({"nodes": nodes, "relationships": [flows]}))
        pipeline = SimpleKGPipeline(model, self.driver, Words(), schema="FREE", from_file=False, on_error="RAISE")
        for text in [TEXTS[0], "Basel lies on the Rhine"]:
            asyncio.run(pipeline.run_async(text=text))
        flowing = "MATCH (a:River)-[:FLOWS_THROUGH]->(b:City) RETURN [a.name, b.name, COUNT { (a)-[:FROM_CHUNK]->() }]"
        self.assertEqual(self.column(flowing), [["Rhine", "Basel", 2]])
        self.assertEqual(self.column("MATCH (c:Chunk) RETURN size(c.embedding)"), [DIMENSIONS] * 2)
