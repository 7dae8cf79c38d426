"""graphiti's indexes, episodes and searches."""

import re
import unittest
from datetime import datetime, timezone
from typing import Any

from graphiti_core import Graphiti
from graphiti_core.cross_encoder.client import CrossEncoderClient
from graphiti_core.embedder import EmbedderClient
from graphiti_core.llm_client import LLMClient
from graphiti_core.search import search_config_recipes as recipes
from graphiti_core.search import search_utils
from graphiti_core.search.search_filters import SearchFilters

from support import PASSWORD, URI, USER, LibraryTest, embed

FACTS = {
    "Ada Lovelace admires Charles Babbage": ("Ada Lovelace", "ADMIRES", "Charles Babbage"),
    "Charles Babbage designed the Analytical Engine": ("Charles Babbage", "DESIGNED", "Analytical Engine"),
}


class Words(EmbedderClient):
    async def create(self, input_data: str | list[str]) -> list[float]:
        return embed(input_data if isinstance(input_data, str) else input_data[0])

    async def create_batch(self, input_data_list: list[str]) -> list[list[float]]:
        return [embed(text) for text in input_data_list]


class SharedWords(CrossEncoderClient):
    async def rank(self, query: str, passages: list[str]) -> list[tuple[str, float]]:
        scores = [(passage, float(len(set(query.split()) & set(passage.split())))) for passage in passages]
        return sorted(scores, key=lambda scored: -scored[1])


class Reader(LLMClient):
    """Extracts the one fact that it is told to, and never finds a duplicate."""

    fact = ""

    async def _generate_response(
        self, messages: object, response_model: type | None = None, *_arguments: object, **_options: object
    ) -> dict[str, Any]:
        source, relation, target = FACTS[self.fact]
        edge = {"source_entity_name": source, "relation_type": relation, "target_entity_name": target}
        answers: dict[str, dict[str, Any]] = {
            "ExtractedEntities": {"extracted_entities": [{"name": it, "entity_type_id": 0} for it in (source, target)]},
            "ExtractedEdges": {"edges": [{**edge, "fact": self.fact}]},
            "NodeResolutions": {"entity_resolutions": []},
            "EdgeDuplicate": {"duplicate_facts": [], "contradicted_facts": []},
            "EdgeTimestamps": {},
            "SummarizedEntities": {"summaries": []},
            "Summary": {"summary": "Pioneers of computing"},
            "SummaryDescription": {"description": "Pioneers of computing"},
        }
        return answers[response_model.__name__ if response_model else ""]


class Memory(LibraryTest, unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self) -> None:
        reader = Reader(None)
        self.graphiti = Graphiti(URI, USER, PASSWORD, llm_client=reader, embedder=Words(), cross_encoder=SharedWords())
        self.addAsyncCleanup(self.graphiti.close)
        await self.graphiti.build_indices_and_constraints()
        self.episodes = []
        for reader.fact in FACTS:
            now = datetime.now(timezone.utc)
            self.episodes.append(await self.graphiti.add_episode("note", reader.fact, "a test", now))

    async def test_episodes_share_their_entities(self) -> None:
        chain = "MATCH (a:Entity)-[:RELATES_TO]->()-[:RELATES_TO]->(c) RETURN [a.name, c.name]"
        self.assertEqual(self.column(chain), [["Ada Lovelace", "Analytical Engine"]])
        self.assertEqual(len(self.column("SHOW FULLTEXT INDEXES YIELD name")), 4)
        await self.graphiti.remove_episode(self.episodes[1].episode.uuid)
        self.assertCountEqual(self.column("MATCH (n:Entity) RETURN n.name"), ["Ada Lovelace", "Charles Babbage"])

    async def test_each_kind_of_search_finds_its_fact(self) -> None:
        driver, anything = self.graphiti.driver, SearchFilters()
        [by_words] = await search_utils.edge_fulltext_search(driver, "who designed (it)?", anything)
        self.assertEqual(by_words.name, "DESIGNED")
        vector = embed(next(iter(FACTS)))
        [by_vector] = await search_utils.edge_similarity_search(driver, vector, None, None, anything, min_score=0.9)
        self.assertEqual(by_vector.name, "ADMIRES")
        # The second has her name only in its summary.
        node, admired = await search_utils.node_fulltext_search(driver, "lovelace", anything)
        self.assertEqual((node.name, admired.name), ("Ada Lovelace", "Charles Babbage"))
        self.assertEqual(await search_utils.node_fulltext_search(driver, "lovelace", anything, ["other"]), [])
        nearby = await search_utils.node_bfs_search(driver, [node.uuid], anything, 1)
        self.assertEqual([it.name for it in nearby], ["Charles Babbage"])

    async def test_every_recipe_runs(self) -> None:
        await self.graphiti.build_communities()
        [centre] = self.column("MATCH (n:Entity {name: 'Charles Babbage'}) RETURN n.uuid")
        for name in filter(re.compile("[A-Z]+_HYBRID_SEARCH").match, dir(recipes)):
            with self.subTest(name):
                query = "Pioneers of computing" if name.startswith("COMMUNITY") else "Analytical Engine designed"
                found = await self.graphiti.search_(query, getattr(recipes, name), center_node_uuid=centre)
                names = {it.name for it in [*found.edges, *found.nodes, *found.communities]}
                self.assertTrue(names & {"DESIGNED", "Analytical Engine", "Pioneers of computing"}, names)
