"""neomodel, an object mapper. tests/web/ecosystem.rs starts a server and sets the variables."""

import os
import unittest
from datetime import date

from neomodel import (
    ArrayProperty,
    DateProperty,
    FloatProperty,
    IntegerProperty,
    Q,
    RelationshipFrom,
    RelationshipTo,
    StringProperty,
    StructuredNode,
    StructuredRel,
    UniqueProperty,
    db,
)
from neomodel.scripts.neomodel_inspect_database import inspect_database

USER, PASSWORD = os.environ["RETEGRAPH_AUTH"].split("/", 1)
URL = os.environ["RETEGRAPH_URI"].replace("://", f"://{USER}:{PASSWORD}@")


class Supplies(StructuredRel):
    contract = StringProperty(unique_index=True)
    price = FloatProperty(index=True)


class Company(StructuredNode):
    name = StringProperty(unique_index=True, required=True)
    founded = DateProperty()
    parts = RelationshipTo("Part", "SUPPLIES", model=Supplies)


class Part(StructuredNode):
    code = StringProperty(unique_index=True, required=True)
    stock = IntegerProperty(index=True, default=0)
    tags = ArrayProperty(StringProperty())
    suppliers = RelationshipFrom("Company", "SUPPLIES", model=Supplies)


class Screw(Part):
    length = IntegerProperty()


class Neomodel(unittest.TestCase):
    def setUp(self) -> None:
        db.set_connection(URL)
        self.addCleanup(db.close_connection)
        db.clear_neo4j_database(clear_constraints=True, clear_indexes=True)
        db.install_all_labels()

    def test_labels_install_twice_and_are_removed(self) -> None:
        db.install_all_labels()
        unique = {(it["labelsOrTypes"][0], it["properties"][0]) for it in db.list_constraints()}
        self.assertEqual(unique, {("Company", "name"), ("Part", "code"), ("Screw", "code"), ("SUPPLIES", "contract")})
        self.assertIn(["stock"], [it["properties"] for it in db.list_indexes()])
        db.remove_all_labels()
        self.assertEqual((db.list_constraints(), db.list_indexes(exclude_token_lookup=True)), ([], []))

    def test_a_model_is_saved_changed_and_deleted(self) -> None:
        Company(name="Forge", founded=date(1999, 1, 2)).save()
        with self.assertRaises(UniqueProperty):
            Company(name="Forge").save()
        company = Company.nodes.get(name="Forge")
        self.assertEqual(company.founded, date(1999, 1, 2))
        company.name = "Mill"
        company.save()
        self.assertEqual([it.name for it in Company.nodes.all()], ["Mill"])
        company.delete()
        self.assertEqual(len(Company.nodes), 0)

    def test_filters_and_merges(self) -> None:
        Part.nodes.bulk_create({"code": "Bolt", "stock": 5, "tags": ["m4"]}, {"code": "nut", "stock": 9})
        Part.nodes.bulk_create_or_update({"code": "nut", "stock": 1}, {"code": "rivet", "stock": 7})
        self.assertEqual(Part.nodes.bulk_get_or_create({"code": "Bolt"})[0].tags, ["m4"])
        for found, expected in [
            (Part.nodes.filter(code__istartswith="b"), ["Bolt"]),
            (Part.nodes.filter(Q(stock__gt=6) | Q(code__contains="u")).order_by("-stock"), ["rivet", "nut"]),
            (Part.nodes.exclude(code__in=["nut"]).order_by("code")[1:], ["rivet"]),
        ]:
            self.assertEqual([part.code for part in found], expected)
        self.assertEqual(len(Part.nodes.order_by("?").all()), 3)

    def test_relationships_and_inherited_labels(self) -> None:
        forge, screw, nut = Company(name="Forge").save(), Screw(code="s", length=4).save(), Part(code="n").save()
        supply = forge.parts.connect(screw, {"contract": "c1", "price": 0.5})
        self.assertEqual((supply.start_node(), supply.end_node().length), (forge, 4))
        self.assertEqual(sorted(screw.labels()), ["Part", "Screw"])
        self.assertEqual(forge.parts.match(price__lt=1).all(), [screw])
        self.assertEqual(Part.nodes.filter(suppliers__exists=False).all(), [nut])
        self.assertEqual(Company.nodes.filter(parts__code="s").all()[0][0], forge)
        forge.parts.reconnect(screw, nut)
        self.assertEqual(forge.parts.relationship(nut).contract, "c1")
        forge.parts.disconnect(nut)
        self.assertFalse(forge.parts.is_connected(nut))

    def test_a_view_follows_transactions(self) -> None:
        db.cypher_query("CREATE VIEW scarce AS MATCH (part:Part) WHERE part.stock < 3 RETURN part")
        self.addCleanup(db.cypher_query, "DROP VIEW scarce")
        nut = Part(code="nut", stock=1).save()
        with self.assertRaises(UniqueProperty), db.transaction:
            Part(code="bolt").save()
            Part(code="nut").save()
        self.assertEqual(db.cypher_query("FROM scarce RETURN part", resolve_objects=True)[0], [[nut]])

    def test_inspection_writes_the_models_back(self) -> None:
        Company(name="Forge").save().parts.connect(Part(code="nut", tags=["m4"]).save(), {"contract": "c", "price": 1})
        models = inspect_database(URL)
        for line in [
            "class Company(StructuredNode):",
            "name = StringProperty(unique_index=True)",
            "stock = IntegerProperty(index=True)",
            "tags = ArrayProperty(StringProperty())",
            "price = FloatProperty(",
            'RelationshipTo("Part", "SUPPLIES"',
        ]:
            self.assertIn(line, models)
