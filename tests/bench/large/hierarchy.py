"""Staff in a tree of teams. One in ten is in two teams, and so reaches the upper ones by two paths."""

from collections.abc import Iterator

import numpy as np

from .dataset import Column, Dataset, Nodes, Random, Relationships, Table, distinct_pairs

STAFF_PER_TEAM = 15
SUBTEAMS = 3
MEMBERSHIPS = Relationships("Staff_in_Team", "Staff", "IN", "Team")
TABLES: list[Table] = [Nodes("Staff"), Nodes("Team"), MEMBERSHIPS, Relationships("Team_in_Team", "Team", "IN", "Team")]


def parent(teams: Column) -> Column:
    return (teams - 1) // SUBTEAMS


def hierarchy(staff: int, random: Random) -> Iterator[tuple[str, list[Column]]]:
    teams = np.arange(staff // STAFF_PER_TEAM)
    yield "Staff", [np.arange(staff)]
    yield "Team", [teams]
    members = np.concatenate([np.arange(staff), random.integers(staff, size=staff // 10)])
    yield "Staff_in_Team", distinct_pairs(members, random.choice(teams, len(members)))
    yield "Team_in_Team", [teams[1:], parent(teams[1:])]


def reachable(dataset: Dataset) -> list[Column]:
    """Each member of staff with each team above them, by a plain evaluation."""
    staff, teams = np.loadtxt(dataset.file(MEMBERSHIPS), dtype=np.int64, delimiter=",", unpack=True)
    levels = []
    while len(staff):
        levels.append([staff, teams])
        staff, teams = staff[teams > 0], parent(teams[teams > 0])
    return distinct_pairs(*np.concatenate(levels, axis=1))
