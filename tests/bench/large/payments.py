"""People in teams who pay each other: random payers, skewed payees, and nothing near at hand."""

from collections.abc import Iterator

import numpy as np

from .dataset import Column, Nodes, Random, Relationships, Table, skewed

TEAMS = 1_000
PAYMENTS_PER_PERSON = 4
SYLLABLES = [consonant + vowel for consonant in "bdfghklmnprstvwz" for vowel in "aeiou"]
TABLES: list[Table] = [
    Nodes("Person", (("name", str), ("team", int))),
    Relationships("PAID", "Person", "PAID", "Person", (("amount", int),)),
]


def names(random: Random, count: int) -> Column:
    """Of three or four syllables, so that most are unique and some are shared."""
    syllables = np.array(SYLLABLES)
    first, second, third, fourth = (syllables[random.integers(len(syllables), size=count)] for _ in range(4))
    return first + second + third + np.where(random.random(count) < 0.5, fourth, "")


def payments(people: int, random: Random) -> Iterator[tuple[str, list[Column]]]:
    yield "Person", [np.arange(people), names(random, people), random.integers(TEAMS, size=people)]
    count = people * PAYMENTS_PER_PERSON
    payees = skewed(random, people, count, power=3)
    # Nobody pays themselves: Ladybug would use such a relationship twice in one match, and Cypher does not.
    payers = (payees + random.integers(1, people, size=count)) % people
    yield "PAID", [payers, payees, random.integers(1, 1_001, size=count)]
