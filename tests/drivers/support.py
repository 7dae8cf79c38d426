"""What the Python driver's tests share. tests/bolt/drivers.rs starts a server for them and sets the variables."""

import faulthandler
import logging
import os
import unittest
from typing import Any

from neo4j import Driver, GraphDatabase, ManagedTransaction, ResultSummary, Session, Transaction

URI = os.environ["RETEGRAPH_URI"]
USER, PASSWORD = os.environ["RETEGRAPH_AUTH"].split("/", 1)

# The driver warns of every retry, which would bury a failure.
logging.getLogger("neo4j").setLevel(logging.ERROR)
# Turns a hang into a failure that shows where each thread waits.
faulthandler.dump_traceback_later(300, exit=True)

Runner = Session | Transaction | ManagedTransaction


def connect() -> Driver:
    return GraphDatabase.driver(URI, auth=(USER, PASSWORD))


def rows(runner: Runner, query: str, **parameters: object) -> list[list[Any]]:
    return runner.run(query, parameters).values()


class DriverTest(unittest.TestCase):
    """Gives each test a session on an empty database."""

    def setUp(self) -> None:
        self.driver = connect()
        self.addCleanup(self.driver.close)
        self.session = self.open()
        for show, kind in [("VIEWS", "VIEW"), ("CONSTRAINTS", "CONSTRAINT"), ("RANGE INDEXES", "INDEX")]:
            for [name] in rows(self.session, f"SHOW {show} YIELD name"):
                self.execute(f"DROP {kind} {name}")
        self.execute("MATCH (n) DETACH DELETE n")

    def open(self, **config: object) -> Session:
        session = self.driver.session(**config)
        self.addCleanup(session.close)
        return session

    def execute(self, query: str, **parameters: object) -> ResultSummary:
        return self.session.run(query, parameters).consume()
