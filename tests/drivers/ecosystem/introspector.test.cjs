// @neo4j/introspector, which writes a GraphQL schema for a database.

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { toGraphQLTypeDefs } = require("@neo4j/introspector");
const neo4j = require("neo4j-driver");

const { OWNER, URI } = require("./support.cjs");

test("the type definitions follow the data", async (context) => {
  const driver = neo4j.driver(URI, neo4j.auth.basic(...OWNER));
  context.after(() => driver.close());
  await driver.executeQuery(`
    CREATE (a:Account {number: 1, opened: date('2020-01-02'), tags: ['new'], place: point({x: 1, y: 2})}),
           (b:Account {number: 2, limit: 0.5, closed: false}),
           (a)-[:PAID {amount: 1.5, at: datetime()}]->(b), (a)-[:HELD_AT]->(:Bank:Company)`);
  const definitions = await toGraphQLTypeDefs(() => driver.session({ defaultAccessMode: neo4j.session.READ }));
  assert.equal(
    definitions.replaceAll("\t", "  "),
    `type Account @node {
  accountsPaid: [Account!]! @relationship(type: "PAID", direction: IN, properties: "PaidProperties")
  closed: Boolean
  heldAtBanks: [Bank!]! @relationship(type: "HELD_AT", direction: OUT)
  limit: Float
  number: BigInt!
  opened: Date
  paidAccounts: [Account!]! @relationship(type: "PAID", direction: OUT, properties: "PaidProperties")
  place: Point
  tags: [String]
}

type Bank @node(labels: ["Bank", "Company"]) {
  accountsHeldAt: [Account!]! @relationship(type: "HELD_AT", direction: IN)
}

type PaidProperties @relationshipProperties {
  amount: Float!
  at: DateTime!
}`,
  );
});
