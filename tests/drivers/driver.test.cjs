// The JavaScript driver. tests/bolt/drivers.rs starts a server for it and sets the variables.
// CommonJS, so that NODE_PATH can find the driver under target/.
const assert = require("node:assert/strict");
const net = require("node:net");
const { test } = require("node:test");
const neo4j = require("neo4j-driver");

const URI = process.env.RETEGRAPH_URI;
const [, USER, PASSWORD] = process.env.RETEGRAPH_AUTH.match(/^([^/]+)\/(.+)$/);
const STOCK = "CREATE VIEW stock AS MATCH (i:Item) RETURN sum(i.amount) AS total";
const ADD = "CREATE (:Item {amount: $amount})";

// Turns a hang into a failure.
setTimeout(() => process.exit(1), 300_000).unref();

/**
 * @param {neo4j.Session | neo4j.ManagedTransaction} runner
 * @param {string} query
 * @param {object} [parameters]
 * @returns {Promise<any[][]>}
 */
async function rows(runner, query, parameters) {
  return (await runner.run(query, parameters)).records.map((record) => [...record.values()]);
}

/**
 * @param {neo4j.Session | neo4j.ManagedTransaction} runner
 * @returns {Promise<number>}
 */
async function total(runner) {
  return Number((await rows(runner, "FROM stock RETURN total"))[0][0]);
}

/**
 * Runs a test with a session on an empty database.
 * @param {string} name
 * @param {(session: neo4j.Session, driver: neo4j.Driver) => Promise<void>} body
 */
function scenario(name, body) {
  test(name, async () => {
    const driver = neo4j.driver(URI, neo4j.auth.basic(USER, PASSWORD), { useBigInt: true });
    try {
      const session = driver.session();
      await session.run("DROP VIEW stock IF EXISTS");
      await session.run("DROP CONSTRAINT one_id IF EXISTS");
      await session.run("MATCH (n) DETACH DELETE n");
      await body(session, driver);
    } finally {
      await driver.close();
    }
  });
}

scenario("a view is fresh in every kind of transaction", async (session, driver) => {
  await session.run(STOCK);
  await session.run(ADD, { amount: 1 });
  assert.equal(await total(session), 1);

  const undone = await session.beginTransaction();
  await undone.run(ADD, { amount: 10 });
  assert.deepEqual([await total(undone), await total(driver.session())], [11, 1]);
  await undone.rollback();
  assert.equal(await total(session), 1);

  const kept = await session.beginTransaction();
  await kept.run(ADD, { amount: 100 });
  await kept.commit();
  await driver.executeQuery(ADD, { amount: 1000 });
  await session.executeWrite((tx) => tx.run(ADD, { amount: 10000 }));
  const follower = driver.session({ bookmarks: session.lastBookmarks() });
  assert.equal(session.lastBookmarks().length, 1);
  assert.deepEqual(await follower.executeRead((tx) => rows(tx, "CALL view.stock()")), [[11101]]);
});

scenario("a managed transaction is retried after a conflict", async (session, driver) => {
  await session.run(STOCK);
  const seen = [];
  await session.executeWrite(async (tx) => {
    seen.push(await total(tx));
    if (seen.length === 1) await driver.executeQuery(ADD, { amount: 5 });
    await tx.run(ADD, { amount: seen.at(-1) });
  });
  assert.deepEqual([seen, await total(session)], [[0, 5], 10]);
});

scenario("a plain number, which arrives as a float, finds an integer", async (session) => {
  await session.run("CREATE CONSTRAINT one_id FOR (u:User) REQUIRE u.id IS UNIQUE");
  await session.run("UNWIND range(1, 3) AS id CREATE (:User {id: id})");
  assert.deepEqual(await rows(session, "MATCH (u:User {id: $id}) RETURN u.id", { id: 2 }), [[2n]]);
  await assert.rejects(rows(session, "CREATE (:User {id: $id})", { id: 2 }), {
    code: "Neo.ClientError.Schema.ConstraintValidationFailed",
  });
});

scenario("several results are open at once", async (_, driver) => {
  const tx = await driver.session({ fetchSize: 3 }).beginTransaction();
  const sizes = [10n, 20n, 3n];
  const results = await Promise.all(sizes.map((size) => rows(tx, "UNWIND range(1, $size) AS n RETURN n", { size })));
  await tx.commit();
  const expected = sizes.map((size) => Array.from({ length: Number(size) }, (_, place) => [BigInt(place + 1)]));
  assert.deepEqual(results, expected);
});

scenario("a huge result is read lazily and discarded", async (session) => {
  let read = 0n;
  for await (const record of session.run("UNWIND range(1, 1000000) AS a UNWIND range(1, 1000000) AS b RETURN b")) {
    assert.equal(record.get("b"), ++read);
    if (read === 2500n) break;
  }
  assert.deepEqual(await rows(session, "RETURN 1"), [[1n]]);
});

scenario("values travel both ways", async (session) => {
  const { Date, DateTime, Duration, LocalDateTime, LocalTime, Point, Time } = neo4j.types;
  const cases = {
    "[true, -9223372036854775808, 0.25, 'żółć 🦀', {a: []}]": [true, -(2n ** 63n), 0.25, "żółć 🦀", { a: [] }],
    "date('1969-07-20')": new Date(1969n, 7n, 20n),
    "localtime('12:30:00.000000005')": new LocalTime(12n, 30n, 0n, 5n),
    "time('12:30-01:00')": new Time(12n, 30n, 0n, 0n, -3600n),
    "localdatetime('1969-07-20T20:17:40')": new LocalDateTime(1969n, 7n, 20n, 20n, 17n, 40n, 0n),
    "datetime('2024-07-01T12:00+01:00')": new DateTime(2024n, 7n, 1n, 12n, 0n, 0n, 0n, 3600n),
    "datetime('2024-07-01T12:00[Europe/Oslo]')": new DateTime(2024n, 7n, 1n, 12n, 0n, 0n, 0n, 7200n, "Europe/Oslo"),
    "duration('P14M3DT4.000000005S')": new Duration(14n, 3n, 4n, 5n),
    "point({x: 1, y: 2, z: 3})": new Point(9157n, 1, 2, 3),
  };
  for (const [literal, value] of Object.entries(cases)) {
    assert.deepEqual(await rows(session, `RETURN $value = ${literal}, ${literal}`, { value }), [[true, value]]);
  }
  const value = [null, NaN, Int8Array.of(-1, 0, 1)];
  assert.deepEqual(await rows(session, "RETURN $value", { value }), [[value]]);
});

scenario("elements carry the ids that elementId() gives", async (session) => {
  const create = "CREATE p = (a:A {n: 1})<-[r:R {w: 2}]-(b) RETURN a, r, p, [e IN [b, r, a] | elementId(e)]";
  const [[a, r, p, ids]] = await rows(session, create);
  assert.deepEqual([a.labels, a.properties, r.type, r.properties], [["A"], { n: 1n }, "R", { w: 2n }]);
  assert.deepEqual([r.startNodeElementId, r.elementId, r.endNodeElementId], ids);
  assert.deepEqual([p.start, p.segments[0].relationship, p.end.elementId], [a, r, ids[0]]);
});

scenario("summaries have counters, a type and plans", async (session) => {
  const { summary } = await session.run("CREATE (a:A {n: 1})-[:R]->() RETURN a");
  const counters = Object.entries(summary.counters.updates()).filter(([, count]) => count > 0);
  const expected = { nodesCreated: 2, relationshipsCreated: 1, propertiesSet: 1, labelsAdded: 1 };
  assert.deepEqual([summary.queryType, summary.database.name, Object.fromEntries(counters)], ["rw", "neo4j", expected]);

  const explained = await session.run("EXPLAIN MATCH (a:A) RETURN a");
  assert.deepEqual([explained.records, explained.summary.hasProfile()], [[], false]);
  assert.match(explained.summary.plan.arguments["string-representation"], /:A/);
  assert.equal((await session.run("PROFILE MATCH (n) RETURN n")).summary.profile.rows, 2);
});

scenario("errors carry their codes", async (session, driver) => {
  const endless = "UNWIND range(1, 999999) AS a UNWIND range(1, 999999) AS b RETURN max(a + b)";
  const cases = [
    ["Statement.SyntaxError", /line 1, column 10[^]*\^$/, () => session.run("RETURN 1 1")],
    ["Statement.TypeError", /string/i, () => session.run("RETURN $text / 2", { text: "a" })],
    ["Schema.ViewNotFound", /stock/, () => total(session)],
    ["Statement.AccessMode", /read access/, () => session.executeRead((tx) => tx.run("CREATE ()"))],
    ["Database.DatabaseNotFound", /movies/, () => driver.executeQuery("RETURN 1", {}, { database: "movies" })],
    ["Transaction.TransactionTimedOutClientConfiguration", /50ms/, () => session.run(endless, {}, { timeout: 50 })],
  ];
  for (const [code, message, attempt] of cases) {
    await assert.rejects(async () => await attempt(), { code: `Neo.ClientError.${code}`, message });
  }
  assert.deepEqual(await rows(session, "RETURN 1"), [[1n]]);
});

/**
 * Passes connections on to the server, until it is cut.
 * @returns {Promise<{uri: string, cut: () => void}>}
 */
async function relay() {
  const { protocol, hostname, port } = new URL(URI);
  /** @type {net.Socket[]} */
  const sockets = [];
  const listener = net.createServer((near) => {
    const far = net.connect(Number(port), hostname);
    sockets.push(...[near, far].map((socket) => socket.setNoDelay().on("error", () => {})));
    near.pipe(far).pipe(near);
  });
  await new Promise((resolve) => listener.listen(0, "127.0.0.1", resolve));
  const cut = () => {
    listener.close();
    sockets.forEach((socket) => socket.destroy());
  };
  return { uri: `${protocol.replace("neo4j", "bolt")}//${hostname}:${listener.address().port}`, cut };
}

/**
 * @param {AsyncIterator<neo4j.Record>} feed
 * @returns {Promise<{version: number, changes: number[][]}>}
 */
async function nextCommit(feed) {
  const changes = [];
  for (;;) {
    const { version, diff, row } = (await feed.next()).value.toObject();
    if (row) changes.push([Number(diff), Number(row.total)]);
    else if (changes.length > 0) return { version: Number(version), changes };
  }
}

scenario("a subscriber resumes after a dropped connection", async (session, driver) => {
  const subscribe = (on, since) => on.run("CALL views.subscribe('stock', $since)", { since })[Symbol.asyncIterator]();
  await session.run(STOCK);
  const { uri, cut } = await relay();
  const relayed = neo4j.driver(uri, neo4j.auth.basic(USER, PASSWORD), { useBigInt: true });
  let feed = subscribe(relayed.session(), null);
  assert.deepEqual((await nextCommit(feed)).changes, [[1, 0]]);
  await session.run(ADD, { amount: 2 });
  const { version, changes } = await nextCommit(feed);
  assert.deepEqual(changes, [[-1, 0], [1, 2]]);
  cut();
  await assert.rejects(nextCommit(feed), { code: "ServiceUnavailable" });
  await relayed.close();

  await session.run(ADD, { amount: 3 });
  const resumed = driver.session();
  feed = subscribe(resumed, version);
  assert.deepEqual(await nextCommit(feed), { version: version + 1, changes: [[-1, 2], [1, 5]] });
  await feed.return();
  assert.equal(await total(resumed), 5);
});

scenario("a session that is closed amid its rows leaves a usable connection", async (_, driver) => {
  for (let round = 0; round < 20; round++) {
    const [first, second] = [driver.session({ fetchSize: 1 }), driver.session()];
    await new Promise((onNext) => first.run("UNWIND range(1, 1000000) AS n RETURN n").subscribe({ onNext, onError() {} }));
    await first.close();
    assert.equal((await second.run("RETURN 1")).records.length, 1);
    await second.close();
  }
});

test("a wrong password is refused", async () => {
  const driver = neo4j.driver(URI, neo4j.auth.basic(USER, "wrong"));
  await assert.rejects(driver.getServerInfo().finally(() => driver.close()), {
    code: "Neo.ClientError.Security.Unauthorized",
  });
});
