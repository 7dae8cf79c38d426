"""Loads the files of `compare.py` into Ladybug. Prints the seconds, and the answer to the query in its argument."""

import sys
import time
from typing import Any

import ladybug

STATEMENTS = [
    "CREATE NODE TABLE Person(id INT64, name STRING, age INT64, score DOUBLE, PRIMARY KEY (id))",
    "CREATE REL TABLE KNOWS(FROM Person TO Person, since INT64)",
    "COPY Person FROM 'people.csv' (header=true)",
    "COPY KNOWS FROM 'knows.csv' (header=true)",
    "CHECKPOINT",
]


def main() -> None:
    started = time.perf_counter()
    connection = ladybug.Connection(ladybug.Database("store/graph"))
    for statement in STATEMENTS:
        connection.execute(statement)
    seconds = time.perf_counter() - started
    result: Any = connection.execute(sys.argv[1])
    print(seconds, *result.get_next())


if __name__ == "__main__":
    main()
