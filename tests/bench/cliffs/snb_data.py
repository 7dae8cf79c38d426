"""SNB's test data as a data folder, and its update stream as statements."""

import re
import subprocess
from pathlib import Path

from .server import ENVIRONMENT, Parameters, serving

LDBC = Path(__file__).parents[2] / "ldbc"
# The fields of each kind of line in the stream.
FIELDS = [
    "personId firstName lastName gender birthday creationDate locationIP browserUsed cityId languages emails tagIds "
    "studyAt workAt",
    "personId postId creationDate",
    "personId commentId creationDate",
    "forumId title creationDate moderatorId tagIds",
    "forumId personId joinDate",
    "postId imageFile creationDate locationIP browserUsed language content length authorId forumId countryId tagIds",
    "commentId creationDate locationIP browserUsed content length authorId countryId replyToPostId replyToCommentId "
    "tagIds",
    "person1Id person2Id creationDate",
]

Insert = tuple[str, Parameters]


def statement(file: Path, starting_with: str) -> str:
    """The paragraph whose comment starts so."""
    paragraph = next(it for it in file.read_text().split("\n\n") if it.startswith(f"// {starting_with}"))
    return "\n".join(line for line in paragraph.splitlines() if not line.startswith("//")).removesuffix(";")


def import_arguments(file: Path) -> list[str]:
    header = file.read_text().partition("\n")[0]
    if header.startswith(":START_ID"):
        kind = re.sub("([A-Z])", r"_\1", file.name.split("_")[1]).upper()
        return ["--relationships", f"{kind}={file}"]
    label = re.split("[()]", header)[1]
    return ["--nodes", f"{label}{':Message' if label in ('Post', 'Comment') else ''}={file}"]


def load(binary: Path, snb: Path, data: Path) -> None:
    """Each label gets an index on `id`."""
    files = sorted([*snb.glob("static/*.csv"), *snb.glob("dynamic/*.csv")])
    command = [str(binary), "import", "--data", str(data), "--delimiter", "|", "--id-type", "integer"]
    command += [argument for file in files for argument in import_arguments(file)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=ENVIRONMENT)
    with serving(binary, data) as server:
        for [label] in server.run("CALL db.labels()"):
            server.run(f"CREATE INDEX FOR (n:{label}) ON (n.id)")


def value(name: str, text: str) -> object:
    items = text.split(";") if text else []
    if name == "tagIds":
        return [int(item) for item in items]
    if name in ("studyAt", "workAt"):
        return [[int(part) for part in item.split(",")] for item in items]
    if name in ("languages", "emails"):
        return items
    if name in ("birthday", "length") or name.endswith(("Id", "Date")):
        return int(text)
    return text or None


def inserts(snb: Path) -> list[Insert]:
    """In the order in which they apply."""
    statements = [statement(LDBC / "snb-updates.cypher", f"INS{kind + 1}:") for kind in range(len(FIELDS))]
    files = [snb / f"update_streams/updateStream_0_0_{name}.csv" for name in ("person", "forum")]
    lines = [line.split("|") for file in files for line in file.read_text().splitlines()]
    found: list[Insert] = []
    for fields in sorted(lines, key=lambda fields: int(fields[0])):
        kind = int(fields[2]) - 1
        named = zip(FIELDS[kind].split(), fields[3:], strict=False)
        found.append((statements[kind], {name: value(name, text) for name, text in named}))
    return found
