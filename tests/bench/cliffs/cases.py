"""The cases of a `.cypher` file.

A case is a paragraph. Its first line is `// name: trait, trait, …`, and its first statement is the query. A second
statement is an equal spelling: it must give the same rows, and the query may take three times as long.

| trait | meaning |
| --- | --- |
| `on GRAPH` | the graph and its writes |
| `like CASE` | the query may take three times as long as that case's, which asks nearly the same |
| `changes all` | each write changes most of the result, so the median write has no target |
| `no view` | it is measured one-shot only |
"""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Case:
    name: str
    graph: str
    query: str
    equal_spelling: str | None
    like: str | None
    changes_all: bool
    as_view: bool

    @property
    def is_a_choice(self) -> bool:
        """Whether Cypher leaves open which rows the query gives."""
        return "LIMIT" in self.query and "ORDER BY" not in self.query


def parse_case(paragraph: str) -> Case:
    head, *lines = paragraph.splitlines()
    name, listed = head.removeprefix("// ").split(": ")
    traits = dict(trait.split() for trait in listed.split(", "))
    if unknown := traits.keys() - {"on", "like", "changes", "no"}:
        raise ValueError(f"{name} has unknown traits: {unknown}")
    code = "\n".join(line for line in lines if not line.startswith("//"))
    query, *others = code.removesuffix(";").split(";\n")
    return Case(
        name,
        graph=traits["on"],
        query=query,
        equal_spelling=others[0] if others else None,
        like=traits.get("like"),
        changes_all="changes" in traits,
        as_view="no" not in traits,
    )


def read_cases(file_name: str) -> list[Case]:
    """Paragraphs that do not end in a semicolon are comments."""
    paragraphs = Path(__file__).with_name(file_name).read_text().strip().split("\n\n")
    return [parse_case(paragraph) for paragraph in paragraphs if paragraph.endswith(";")]
