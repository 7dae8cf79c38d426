"""neomodel's search indexes. ../ecosystem/test_neomodel.py has the rest of it."""

from neomodel import (
    ArrayProperty,
    FloatProperty,
    FulltextIndex,
    IntegerProperty,
    RelationshipTo,
    StringProperty,
    StructuredNode,
    StructuredRel,
    VectorIndex,
    db,
)
from neomodel.semantic_filters import FulltextFilter, VectorFilter

from support import DIMENSIONS, PASSWORD, TEXTS, URI, USER, LibraryTest, embed


class Cites(StructuredRel):
    reason = StringProperty(fulltext_index=FulltextIndex())
    embedding = ArrayProperty(FloatProperty(), vector_index=VectorIndex(DIMENSIONS, "euclidean"))


class Note(StructuredNode):
    page = IntegerProperty()
    text = StringProperty(fulltext_index=FulltextIndex(analyzer="english", eventually_consistent=True))
    embedding = ArrayProperty(FloatProperty(), vector_index=VectorIndex(DIMENSIONS))
    cites = RelationshipTo("Note", "CITES", model=Cites)


class Search(LibraryTest):
    def setUp(self) -> None:
        super().setUp()
        db.set_connection(URI.replace("://", f"://{USER}:{PASSWORD}@"))
        self.addCleanup(db.close_connection)
        for _ in range(2):
            db.install_labels(Note)
        self.notes = [Note(page=page, text=text, embedding=embed(text)).save() for page, text in enumerate(TEXTS)]

    def test_a_full_text_filter_stems_its_words(self) -> None:
        [(note, score)] = Note.nodes.filter(fulltext_filter=FulltextFilter("valley", "text", topk=3)).all()
        self.assertEqual(note.page, 1)
        self.assertGreater(score, 0)

    def test_a_vector_filter_joins_other_filters(self) -> None:
        nearest = VectorFilter(3, "embedding", embed("apple bees"))
        self.assertEqual(Note.nodes.filter(vector_filter=nearest).all()[0][0].page, 2)
        self.assertEqual([note.page for note, _ in Note.nodes.filter(vector_filter=nearest, page=0).all()], [0])

    def test_indexes_on_relationships(self) -> None:
        self.notes[0].cites.connect(self.notes[1], {"reason": "melting ice", "embedding": embed("ice")})
        for kind, call, argument in [
            ("FULLTEXT", "db.index.fulltext.queryRelationships($name, $argument)", "ice"),
            ("VECTOR", "db.index.vector.queryRelationships($name, 1, $argument)", embed("ice")),
        ]:
            [name] = self.column(f"SHOW {kind} INDEXES YIELD name, entityType WHERE entityType <> 'NODE' RETURN name")
            query = f"CALL {call} YIELD relationship RETURN relationship.reason"
            self.assertEqual(self.column(query, name=name, argument=argument), ["melting ice"])

    def test_all_indexes_are_removed(self) -> None:
        db.remove_all_labels()
        self.assertEqual(self.column("SHOW INDEXES YIELD name"), [])
