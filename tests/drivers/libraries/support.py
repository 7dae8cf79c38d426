"""What the suites share: the server that `run` has started, and a stand-in for an embedding model."""

import logging
import os
import re
import unittest
import zlib
from typing import Any

from neo4j import GraphDatabase

URI = os.environ["RETEGRAPH_URI"]
USER, PASSWORD = os.environ["RETEGRAPH_AUTH"].split("/", 1)
DIMENSIONS = 256
TEXTS = ["The Rhine flows through Basel", "Glaciers carve deep valleys", "Bees pollinate apple trees"]

# Libraries look for labels before they have made them.
logging.getLogger("neo4j.notifications").setLevel(logging.ERROR)


def embed(text: str) -> list[float]:
    """Counts the words, so texts that share words are near each other."""
    vector = [0.01] * DIMENSIONS
    for word in re.findall(r"\w+", text.lower()):
        vector[zlib.crc32(word.encode()) % DIMENSIONS] += 1.0
    return vector


class LibraryTest(unittest.TestCase):
    """Gives each test an empty database, and a driver of its own."""

    def setUp(self) -> None:
        self.driver = GraphDatabase.driver(URI, auth=(USER, PASSWORD))
        self.addCleanup(self.driver.close)
        for name in self.column("SHOW VIEWS YIELD name"):
            self.column(f"DROP VIEW `{name}`")
        for kind in ["CONSTRAINT", "INDEX"]:
            for name in self.column(f"SHOW {kind} YIELD name"):
                self.column(f"DROP {kind} $name", name=name)
        self.column("MATCH (n) DETACH DELETE n")

    def column(self, query: str, **parameters: object) -> list[Any]:
        return [record[0] for record in self.driver.execute_query(query, parameters).records]
