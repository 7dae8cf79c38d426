// @neo4j/graphql. `run` starts a server and sets the variables.

const assert = require("node:assert/strict");
const { after, before, test } = require("node:test");
const { Neo4jGraphQL } = require("@neo4j/graphql");
const { graphql } = require("graphql");
const neo4j = require("neo4j-driver");

const typeDefs = `
  type JWT @jwt { roles: [String!]! }
  interface Work { title: String! }
  union Favourite = Movie | Person

  type Movie implements Work @node
    @fulltext(indexes: [{ indexName: "titles", queryName: "moviesByTitle", fields: ["title"] }])
    @vector(indexes: [{ indexName: "plots", queryName: "moviesByPlot", embeddingProperty: "plot" }]) {
    id: ID! @id
    title: String!
    year: Int
    rating: Float
    tags: [String!]
    plot: [Float!]
    released: DateTime
    updated: DateTime @timestamp(operations: [UPDATE])
    length: Duration
    place: Point
    actors: [Person!]! @relationship(type: "ACTED_IN", direction: IN, properties: "Role")
    castSize: Int! @cypher(statement: "RETURN COUNT { (this)<-[:ACTED_IN]-() } AS size", columnName: "size")
  }

  type Book implements Work @node { title: String! }

  type Person @node {
    name: String!
    movies: [Movie!]! @relationship(type: "ACTED_IN", direction: OUT, properties: "Role")
    favourites: [Favourite!]! @relationship(type: "LIKES", direction: OUT)
  }

  type Role @relationshipProperties { part: String, minutes: Int }

  type Diary @node
    @authorization(
      filter: [{ operations: [READ], where: { node: { owner: { eq: "$jwt.sub" } } } }]
      validate: [
        { operations: [CREATE, UPDATE], where: { node: { owner: { eq: "$jwt.sub" } } } }
        { operations: [DELETE], where: { jwt: { roles: { includes: "admin" } } } }
      ]
    ) {
    owner: String!
    text: String
  }`;

const driver = neo4j.driver(process.env.RETEGRAPH_URI, neo4j.auth.basic(...process.env.RETEGRAPH_AUTH.split("/")));
const library = new Neo4jGraphQL({ typeDefs, driver, features: { authorization: { key: "unused" } } });

async function attempt(source, jwt) {
  return graphql({ schema: await library.getSchema(), source, contextValue: { jwt } });
}

/** The one field of the answer, as plain objects. */
async function ask(source, jwt) {
  const { data, errors } = await attempt(source, jwt);
  assert.equal(errors?.[0].message, undefined);
  return JSON.parse(JSON.stringify(Object.values(data)[0]));
}

const titles = (movies) => movies.map((movie) => movie.title);

before(async () => {
  await library.getSchema();
  await driver.executeQuery("CREATE FULLTEXT INDEX titles FOR (m:Movie) ON EACH [m.title]");
  await driver.executeQuery("CREATE VECTOR INDEX plots FOR (m:Movie) ON m.plot");
  await ask(`mutation { createMovies(input: [
    { title: "Night Train", year: 1959, rating: 7.5, tags: ["rail"], plot: [1, 0], length: "PT99M",
      released: "1959-09-06T20:00:00.250+02:00", place: { longitude: 21, latitude: 52 },
      actors: { create: [{ node: { name: "Ann" }, edge: { part: "Marta", minutes: 80 } },
                         { node: { name: "Bo" }, edge: { part: "Jerzy", minutes: 60 } }] } },
    { title: "Day Trip", year: 2001, rating: 6.5, plot: [0, 1] }
  ]) { info { nodesCreated } } }`);
  await ask(`mutation { createBooks(input: [{ title: "Night Flight" }]) { info { nodesCreated } } }`);
});

after(() => driver.close());

test("the server and its indexes pass the library's checks", async () => {
  await library.checkNeo4jCompat();
  await library.assertIndexesAndConstraints();
});

test("queries filter, sort and nest", async () => {
  const movies = await ask(`{ movies(where: { actors: { some: { name: { startsWith: "A" } } } }) {
    title castSize actors(sort: [{ name: DESC }], limit: 1) { name } } }`);
  assert.deepEqual(movies, [{ title: "Night Train", castSize: 2, actors: [{ name: "Bo" }] }]);
  assert.deepEqual(titles(await ask(`{ movies(sort: [{ year: DESC }], offset: 1) { title } }`)), ["Night Train"]);
  const works = await ask(`{ works(where: { title: { contains: "Night" } }, sort: [{ title: ASC }]) { __typename } }`);
  assert.deepEqual(works, [{ __typename: "Book" }, { __typename: "Movie" }]);
});

test("times and places come back", async () => {
  const near = "{ distance: { from: { longitude: 21, latitude: 52.001 }, lt: 1000 } }";
  const movies = await ask(`{ movies(where: { released: { lt: "1960-01-01T00:00:00Z" }, place: ${near} }) {
    released length place { latitude } } }`);
  assert.deepEqual(movies, [{ released: "1959-09-06T18:00:00.250Z", length: "P0M0DT5940S", place: { latitude: 52 } }]);
});

test("connections page through edges", async () => {
  const page = async (cursor) => {
    const [movie] = await ask(`{ movies(where: { year: { eq: 1959 } }) {
      actorsConnection(first: 1, ${cursor} sort: [{ edge: { minutes: ASC } }]) {
        totalCount pageInfo { endCursor } edges { properties { part } node { name } } } } }`);
    return movie.actorsConnection;
  };
  const first = await page("");
  assert.deepEqual([first.totalCount, first.edges], [2, [{ properties: { part: "Jerzy" }, node: { name: "Bo" } }]]);
  assert.equal((await page(`after: "${first.pageInfo.endCursor}",`)).edges[0].node.name, "Ann");
});

test("aggregations select and filter", async () => {
  const { aggregate } = await ask(`{ moviesConnection { aggregate {
    count { nodes } node { rating { average } title { shortest } released { max } } } } }`);
  const released = { max: "1959-09-06T18:00:00.250Z" };
  const node = { rating: { average: 7 }, title: { shortest: "Day Trip" }, released };
  assert.deepEqual(aggregate, { count: { nodes: 2 }, node });
  const movies = await ask(`{ movies(where: { actorsConnection: { aggregate: { count: { nodes: { gt: 1 } } } } }) {
    actorsConnection { aggregate { edge { minutes { sum } } } } } }`);
  assert.deepEqual(movies, [{ actorsConnection: { aggregate: { edge: { minutes: { sum: 140 } } } } }]);
});

test("full-text and vector queries rank", async () => {
  const found = async (field) => (await ask(`{ ${field} { edges { score node { title } } } }`)).edges;
  const byTitle = await found(`moviesByTitle(phrase: "trian~1 OR nothing")`);
  assert.deepEqual(titles(byTitle.map((edge) => edge.node)), ["Night Train"]);
  assert.ok(byTitle[0].score > 0);
  assert.deepEqual(await found("moviesByPlot(vector: [0, 2], sort: [{ score: DESC }])"), [
    { score: 1, node: { title: "Day Trip" } },
    { score: 0.5, node: { title: "Night Train" } },
  ]);
});

test("mutations nest, and do arithmetic", async () => {
  await ask(`mutation { createMovies(input: [{ title: "Draft", year: 2000, tags: ["a"], actors: {
    connect: [{ where: { node: { name: { eq: "Ann" } } }, edge: { minutes: 5 } }],
    create: [{ node: { name: "Cy",
      favourites: { Movie: { connect: [{ where: { node: { year: { eq: 2001 } } } }] } } } }]
  } }]) { info { nodesCreated } } }`);
  const [cy] = await ask(`{ people(where: { name: { eq: "Cy" } }) { favourites { ... on Movie { title } } } }`);
  assert.deepEqual(titles(cy.favourites), ["Day Trip"]);

  const draft = `where: { title: { eq: "Draft" } }`;
  const { movies } = await ask(`mutation { updateMovies(${draft}, update: { year: { add: 5 }, tags: { push: ["b"] },
    actors: [{ disconnect: [{ where: { node: { name: { eq: "Ann" } } } }] },
             { update: { where: { node: { name: { eq: "Cy" } } }, edge: { part: { set: "Lead" } } } }]
  }) { movies { year tags updated actorsConnection { edges { properties { part } } } } } }`);
  const [{ updated, ...movie }] = movies;
  const actorsConnection = { edges: [{ properties: { part: "Lead" } }] };
  assert.deepEqual(movie, { year: 2005, tags: ["a", "b"], actorsConnection });
  assert.ok(Math.abs(Date.parse(updated) - Date.now()) < 600_000);

  const ofNull = await attempt(`mutation { updateMovies(${draft}, update: { rating: { add: 1 } }) {
    movies { rating } } }`);
  assert.match(ofNull.errors[0].message, /Cannot .* Nan/);
  const deleted = await ask(`mutation { deleteMovies(${draft}, delete: { actors: [{ where: {} }] }) {
    nodesDeleted } }`);
  assert.deepEqual(deleted, { nodesDeleted: 2 });
});

test("authorization rules filter and refuse", async () => {
  const [ann, bo, admin] = [{ sub: "ann", roles: [] }, { sub: "bo", roles: [] }, { sub: "root", roles: ["admin"] }];
  const refusal = async (source, jwt) => (await attempt(source, jwt)).errors?.[0].message;
  const create = `mutation { createDiaries(input: [{ owner: "ann", text: "secret" }]) { info { nodesCreated } } }`;
  assert.equal(await refusal(create, bo), "Forbidden");
  await ask(create, ann);
  assert.deepEqual(await ask("{ diaries { text } }", ann), [{ text: "secret" }]);
  assert.deepEqual(await ask("{ diaries { text } }", bo), []);
  const update = `mutation { updateDiaries(update: { text: { set: "mine" } }) { info { nodesCreated } } }`;
  assert.equal(await refusal(update, bo), "Forbidden");
  assert.equal(await refusal("mutation { deleteDiaries { nodesDeleted } }", ann), "Forbidden");
  assert.deepEqual(await ask("mutation { deleteDiaries { nodesDeleted } }", admin), { nodesDeleted: 1 });
});
