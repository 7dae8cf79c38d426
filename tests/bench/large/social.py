"""A social network with the part of LSQB's schema that its queries read.

Degrees are skewed, most friends share a country, and most replies to a post come from a friend of its author.
"""

from collections.abc import Iterator

import numpy as np

from .dataset import Column, Nodes, Random, Relationships, Table, distinct_pairs, skewed

COUNTRIES = 100
CITIES_PER_COUNTRY = 12
TAG_CLASSES = 70
TAGS = 16_000


def links(source: str, kind: str, target: str) -> Relationships:
    return Relationships(f"{source}_{kind}_{target}", source, kind, target)


SHARED: list[Table] = [
    *map(Nodes, ["Country", "City", "TagClass", "Tag", "Person", "Forum"]),
    Nodes("Post", extra_label="Message"),
    Nodes("Comment", extra_label="Message"),
    links("City", "IS_PART_OF", "Country"),
    links("Tag", "HAS_TYPE", "TagClass"),
    links("Person", "IS_LOCATED_IN", "City"),
    links("Person", "KNOWS", "Person"),
    links("Person", "HAS_INTEREST", "Tag"),
    links("Forum", "HAS_MEMBER", "Person"),
    links("Forum", "CONTAINER_OF", "Post"),
    links("Post", "HAS_CREATOR", "Person"),
    links("Comment", "HAS_CREATOR", "Person"),
    links("Comment", "REPLY_OF", "Post"),
    links("Comment", "HAS_TAG", "Tag"),
]
TABLES: list[Table] = [
    *SHARED,
    links("Comment", "REPLY_OF", "Comment"),
    links("Post", "HAS_TAG", "Tag"),
    links("Person", "LIKES", "Post"),
    links("Person", "LIKES", "Comment"),
]
LADYBUG_TABLES: list[Table] = [
    *SHARED,
    Nodes("Message"),
    links("Message", "HAS_CREATOR", "Person"),
    links("Message", "REPLY_OF", "Message"),
    links("Message", "HAS_TAG", "Tag"),
    links("Person", "LIKES", "Message"),
]
"""A node of Ladybug's has one label. It gets the messages a second time, so that no query scans a union of tables."""


def friendships(random: Random, countries: Column) -> list[Column]:
    """`countries` is sorted, so each country's people are a range of numbers."""
    people = len(countries)
    askers = skewed(random, people, people * 18, power=1.5)
    first, end = (np.searchsorted(countries, countries[askers], side) for side in ("left", "right"))
    compatriots = first + (random.random(len(askers)) ** 1.5 * (end - first)).astype(np.int64)
    asked = np.where(random.random(len(askers)) < 0.8, compatriots, random.integers(people, size=len(askers)))
    askers, asked = askers[askers != asked], asked[askers != asked]
    return distinct_pairs(np.minimum(askers, asked), np.maximum(askers, asked))


def some_friend(random: Random, friends: list[Column], people: Column) -> Column:
    """For someone without friends, another person."""
    owners, others = distinct_pairs(np.concatenate(friends), np.concatenate(friends[::-1]))
    first, end = (np.searchsorted(owners, people, side) for side in ("left", "right"))
    return others[(first + (random.random(len(people)) * (end - first)).astype(np.int64)) % len(others)]


def split(name: str, columns: list[Column], at: int, posts: int) -> Iterator[tuple[str, list[Column]]]:
    """A table whose column `at` has messages: whole, and apart for posts and for comments."""
    yield name.format("Message"), columns
    yield name.format("Post"), [column[columns[at] < posts] for column in columns]
    yield name.format("Comment"), [column[columns[at] >= posts] for column in columns]


def social(people: int, random: Random) -> Iterator[tuple[str, list[Column]]]:
    cities, forums, posts, comments = COUNTRIES * CITIES_PER_COUNTRY, people * 3, people * 15, people * 35
    messages = posts + comments
    sizes = {"Country": COUNTRIES, "City": cities, "TagClass": TAG_CLASSES, "Tag": TAGS, "Person": people}
    for label, size in (sizes | {"Forum": forums}).items():
        yield label, [np.arange(size)]
    yield from split("{}", [np.arange(messages)], 0, posts)
    yield "City_IS_PART_OF_Country", [np.arange(cities), np.arange(cities) // CITIES_PER_COUNTRY]
    yield "Tag_HAS_TYPE_TagClass", [np.arange(TAGS), skewed(random, TAG_CLASSES, TAGS, power=2)]

    def pairs(count: int, sources: int, targets: int, power: float) -> list[Column]:
        return distinct_pairs(skewed(random, sources, count, power=1.5), skewed(random, targets, count, power))

    countries = np.sort(skewed(random, COUNTRIES, people, power=2))
    homes = countries * CITIES_PER_COUNTRY + random.integers(CITIES_PER_COUNTRY, size=people)
    friends = friendships(random, countries)
    ids = random.permutation(people)
    yield "Person_IS_LOCATED_IN_City", [ids, homes]
    friends = [ids[end] for end in friends]
    yield "Person_KNOWS_Person", friends
    yield "Person_HAS_INTEREST_Tag", pairs(people * 10, people, TAGS, power=3)
    yield "Forum_HAS_MEMBER_Person", pairs(forums * 15, forums, people, power=1.5)
    yield "Forum_CONTAINER_OF_Post", [skewed(random, forums, posts, power=2), np.arange(posts)]

    replies = np.arange(posts, messages)
    answered_posts = skewed(random, posts, comments, power=2)
    earlier_messages = (random.random(comments) * replies).astype(np.int64)
    parents = np.where(random.random(comments) < 0.4, answered_posts, earlier_messages)
    yield "Message_REPLY_OF_Message", [replies, parents]
    yield "Comment_REPLY_OF_Post", [replies[parents < posts], parents[parents < posts]]
    yield "Comment_REPLY_OF_Comment", [replies[parents >= posts], parents[parents >= posts]]

    creators = skewed(random, people, messages, power=2)
    by_friend = (parents < posts) & (random.random(comments) < 0.7)
    creators[replies[by_friend]] = some_friend(random, friends, creators[parents[by_friend]])
    yield from split("{}_HAS_CREATOR_Person", [np.arange(messages), creators], 0, posts)
    yield from split("{}_HAS_TAG_Tag", pairs(messages * 3 // 2, messages, TAGS, power=4), 0, posts)
    yield from split("Person_LIKES_{}", pairs(messages, people, messages, power=2), 1, posts)
