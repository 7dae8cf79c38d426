"""langchain-neo4j's vector store."""

from unittest.mock import ANY

from langchain_core.embeddings import Embeddings
from langchain_neo4j import Neo4jVector
from neo4j_graphrag.types import SearchType

from support import PASSWORD, TEXTS, URI, USER, LibraryTest, embed

SERVER = {"url": URI, "username": USER, "password": PASSWORD}


class Words(Embeddings):
    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return [embed(text) for text in texts]

    def embed_query(self, text: str) -> list[float]:
        return embed(text)


def best(store: Neo4jVector, query: str, **options: object) -> list[str]:
    return [document.page_content for document in store.similarity_search(query, k=1, **options)]


class VectorStore(LibraryTest):
    def closing(self, store: Neo4jVector) -> Neo4jVector:
        self.addCleanup(store._driver.close)
        return store

    def store(self, **options: object) -> Neo4jVector:
        metadata = [{"page": page, "topic": topic} for page, topic in enumerate(["rivers", "ice", "insects"])]
        return self.closing(Neo4jVector.from_texts(TEXTS, Words(), metadata, **SERVER, **options))

    def test_search_by_similarity(self) -> None:
        store = self.store()
        (document, score), (_, lower) = store.similarity_search_with_score(TEXTS[1], k=2)
        self.assertEqual(document.page_content, TEXTS[1])
        self.assertEqual(document.metadata, {"id": ANY, "page": 1, "topic": "ice"})
        self.assertAlmostEqual(score, 1.0, places=5)
        self.assertLess(lower, 0.7)
        diverse = store.max_marginal_relevance_search("apple bees", k=2, fetch_k=3)
        self.assertEqual(diverse[0].page_content, TEXTS[2])

    def test_filters_on_metadata(self) -> None:
        store = self.store()
        self.assertEqual(best(store, "Rhine", filter={"page": {"$gte": 2}}), [TEXTS[2]])
        self.assertEqual(best(store, "Rhine", filter={"topic": {"$in": ["ice", "fire"]}}), [TEXTS[1]])

    def test_hybrid_search(self) -> None:
        store = self.store(search_type=SearchType.HYBRID)
        self.assertEqual(best(store, "who carves (valleys)?"), [TEXTS[1]])
        # The vector points to one text and the keyword to another, and each is the best of its kind.
        both = store.similarity_search_by_vector(embed(TEXTS[0]), k=2, query="bees")
        self.assertCountEqual([document.page_content for document in both], [TEXTS[0], TEXTS[2]])

    def test_existing_indexes_are_found_and_can_be_replaced(self) -> None:
        self.store(search_type=SearchType.HYBRID)
        names = {"index_name": "vector", "keyword_index_name": "keyword"}
        again = self.closing(Neo4jVector.from_existing_index(Words(), search_type=SearchType.HYBRID, **names, **SERVER))
        again.add_texts(["Owls hunt at night"])
        self.assertEqual(best(again, "owls"), ["Owls hunt at night"])
        self.assertNotEqual(best(self.store(pre_delete_collection=True), "owls"), ["Owls hunt at night"])

    def test_an_existing_graph_gets_embeddings(self) -> None:
        self.column("UNWIND $texts AS text CREATE (:Note {title: text})", texts=TEXTS)
        store = Neo4jVector.from_existing_graph(
            Words(), "Note", "embedding", ["title"], search_type=SearchType.HYBRID, **SERVER
        )
        self.assertEqual(best(self.closing(store), "Basel"), [f"\ntitle: {TEXTS[0]}"])

    def test_an_index_on_relationships(self) -> None:
        rows = [{"text": text, "embedding": embed(text)} for text in TEXTS]
        self.column("UNWIND $rows AS row CREATE ()-[r:SAYS]->() SET r = row", rows=rows)
        self.column(
            "CREATE VECTOR INDEX says FOR ()-[r:SAYS]-() ON r.embedding "
            "OPTIONS {indexConfig: {`vector.dimensions`: $size, `vector.similarity_function`: 'cosine'}}",
            size=len(embed("")),
        )
        store = self.closing(Neo4jVector.from_existing_relationship_index(Words(), index_name="says", **SERVER))
        self.assertEqual(best(store, "deep glaciers"), [TEXTS[1]])
