// The console, used as a person would, in Chromium.

const assert = require("node:assert/strict");
const { after, afterEach, before, beforeEach, test } = require("node:test");
const neo4j = require("neo4j-driver");

const { CONSOLE, OWNER, READER, URI, launch } = require("./support.cjs");

const MARKUP = "<img src=x onerror=alert(1)>";
const driver = neo4j.driver(URI, neo4j.auth.basic(...OWNER));
const write = async (query, parameters) => (await driver.executeQuery(query, parameters)).records;
const problems = [];
let browser, page;

async function logIn([user, password]) {
  await page.getByLabel("User").fill(user);
  await page.getByLabel("Password").fill(password);
  await page.getByRole("button", { name: "Log in" }).click();
}

async function start(query) {
  await page.getByLabel("Cypher query").fill(query);
  await page.keyboard.press("Control+Enter");
}

async function run(query) {
  await start(query);
  await page.locator("#run:enabled").waitFor();
}

const texts = (selector) => page.locator(selector).allTextContents();
const press = (name) => page.getByRole("button", { name, exact: true }).click();

/** Fails with the last difference, if `read` never gives what is expected. */
async function eventually(read, expected) {
  for (const deadline = Date.now() + 60_000; ; await page.waitForTimeout(20)) {
    try {
      return assert.deepEqual(await read(), expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

const shows = (selector, expected) => eventually(() => texts(selector), expected);

before(async () => {
  browser = await launch();
  page = await browser.newPage({ ignoreHTTPSErrors: true });
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
  page.on("request", (request) => request.url().startsWith(CONSOLE) || problems.push(request.url()));
  await page.goto(CONSOLE);
  await logIn(OWNER);
});

beforeEach(async () => {
  await write("MATCH (n) DETACH DELETE n");
  await page.getByRole("link", { name: "Query", exact: true }).click();
});

afterEach(() => assert.deepEqual(problems.splice(0), []));
after(() => Promise.all([browser.close(), driver.close()]));

test("values are shown exactly", async () => {
  await run(`CREATE p = (a:A {n: 1})<-[r:\`R 1\`]-(:B)-[:S]->(a)
    RETURN 9223372036854775807, -17, -40000, 2.0, 'it\\'s', null, [true, 'a', {k: -0.5}], point({x: 1, y: 2}), r, p`);
  await page.getByRole("tab", { name: "Table" }).click();
  assert.deepEqual(await texts("#result td"), [
    ...["9223372036854775807", "-17", "-40000", "2.0", "it's", "null", "[true, 'a', {k: -0.5}]"],
    ...["point({srid: 7203, x: 1.0, y: 2.0})", "[:`R 1`]", "(:A {n: 1})<-[:`R 1`]-(:B)-[:S]->(:A {n: 1})"],
  ]);
  assert.match((await texts("#summary"))[0], /1 row.*nodes created: 2/);
});

test("temporal values are written as the server writes them", async () => {
  await run(`UNWIND [date('2024-02-29'), date({year: -44}), date({year: 999999999}), localtime('10:00'),
    localtime('10:00:01.5'), localtime('00:00:00.000001'), time('23:59:59.000000001-03:30'),
    localdatetime('1969-12-31T23:59:59.9'), datetime('2020-07-01T12:00[Europe/Oslo]'),
    datetime('2020-01-01T00:00Z'), datetime('1800-01-01T00:30+01:00'),
    duration('PT0S'), duration('P1Y2M3DT4H5M10S'), duration('PT-1.5S'), duration('P-14M'), duration('PT-61M-0.25S')
  ] AS value RETURN value, toString(value)`);
  const [shown, expected] = await Promise.all([texts("#result td:first-child"), texts("#result td:last-child")]);
  assert.equal(shown.length, 16);
  assert.deepEqual(shown, expected);
});

test("a script stops at its error, and the next query runs", async () => {
  await run("CREATE (:A {text: ';'}); // one;\nRETURN nothing; CREATE (:B)");
  assert.match((await texts("#result"))[0], /SyntaxError\nVariable `nothing` not defined/);
  assert.deepEqual(await texts("#summary"), ["1 of 3 statements done"]);
  await run("MATCH (n) RETURN n.text");
  assert.deepEqual(await texts("#result td"), [";"]);
  await page.keyboard.press("Alt+ArrowUp");
  assert.match(await page.getByLabel("Cypher query").inputValue(), /^CREATE/);
});

test("the :auto of Neo4j Browser is passed over", async () => {
  await run(":auto UNWIND [1] AS i CALL (i) { CREATE (n:auto) RETURN n } IN TRANSACTIONS RETURN labels(n)");
  assert.deepEqual(await texts("#result td"), ["['auto']"]);
});

test("long results are cut, and large ones refused", async () => {
  await run(`UNWIND range(1, 1000000000) AS i RETURN i + size('${"x".repeat(70_000)}')`);
  assert.deepEqual([(await texts("#result td")).length, await texts("#result tr:last-child td")], [1000, ["71000"]]);
  assert.match((await texts("#summary"))[0], /^the first 1,000 rows/);
  await run("UNWIND range(1, 40) AS i RETURN reduce(text = 'x', j IN range(1, 20) | text + text)");
  assert.match((await texts("#result"))[0], /more than 32 MiB/);
});

test("Stop ends the statement on the server", async () => {
  const running = async () => (await write("SHOW TRANSACTIONS WHERE currentQuery STARTS WITH 'CREATE'")).length;
  await start("CREATE (:A) WITH * UNWIND range(1, 1000000) AS a UNWIND range(1, 1000000) AS b RETURN sum(a % b)");
  await eventually(running, 1);
  await press("Stop");
  await eventually(running, 0);
  await run("MATCH (n) RETURN count(n)");
  assert.deepEqual(await texts("#result td"), ["0"]);
});

test("a graph is drawn, inspected and expanded", async () => {
  await write("CREATE (a:Town {name: 'Ash', size: 3})-[:ROAD]->(b:Town {name: 'Elm'})-[:RAIL]->(a)-[:LOOP]->(a)");
  await run("MATCH (a {name: 'Ash'}) RETURN a");
  await page.locator(".node circle").dblclick();
  await shows(".node text", ["Ash", "Elm"]);
  assert.deepEqual((await texts(".relationship text")).sort(), ["LOOP", "RAIL", "ROAD"]);
  assert.deepEqual((await texts(".inspector dd")).sort(), ["3", "Ash"]);
  await run("PROFILE MATCH (a:Town) RETURN a.name");
  assert.ok((await texts("#result .operator span")).includes("2 rows"));
});

test("a view changes live, in its order, with its network", async () => {
  await write(`CREATE VIEW totals AS MATCH (p:Payment)
    RETURN p.account AS account, sum(p.amount) AS total ORDER BY total DESC`);
  const pay = (account, amount) => write(`CREATE (:Payment {account: '${account}', amount: ${amount}})`);
  await pay("a", 5);
  await page.getByRole("link", { name: "totals" }).click();
  await shows("#rows td", ["a", "5"]);
  await pay("b", 7);
  await shows("#rows td", ["b", "7", "a", "5"]);
  await pay("a", 4);
  await shows("#rows td", ["a", "9", "b", "7"]);
  await shows("#changes :is(b, span)", ["+1", "a", "9", "−1", "a", "5", "+1", "b", "7"]);
  assert.deepEqual(await texts("#network h3"), ["Pattern", "Grouping", "View"]);
  await shows("#network .flow", ["3", "4", ""]);
  assert.match((await texts("#network .result header"))[0], /^View2 rows\d+ B/);
  assert.equal(await page.locator("#network path").count(), 2);

  await press("Pause");
  await write("UNWIND range(1, 300) AS i CREATE (:Payment {account: i, amount: 0})");
  assert.deepEqual(await texts("#view-state"), ["paused"]);
  await press("Resume");
  await shows("#rows-note", ["the first 200"]);
  await write("DROP VIEW totals");
  await shows("#view-failure", ["There is no view named totals"]);
});

test("a view with parameters shows its use, and how to read it", async () => {
  await write("CREATE VIEW ages AS MATCH (p:Person {name: $`the name`}) RETURN p.age AS age");
  await write("CREATE (:Person {name: 'Ada', age: 36})");
  await write("CALL view.ages({`the name`: 'Ada'})");
  await page.getByRole("link", { name: /^ages .*1 miss/ }).click();
  await shows("#view-state", ["read by key"]);
  assert.deepEqual((await texts("#view-figures dt")).slice(0, 4), ["keys", "hits", "misses", "saved"]);
  await press("Query it");
  const offered = await page.getByLabel("Cypher query").inputValue();
  assert.equal(offered, "CALL view.ages({`the name`: null})");
  await run(offered.replace("null", "'Ada'"));
  assert.deepEqual(await texts("#result td"), ["36"]);
  await write("DROP VIEW ages");
});

test("a failing view says why, and recovers", async () => {
  await write("CREATE VIEW shares AS MATCH (n:Pie) RETURN 6 / n.eaters AS share");
  await write("CREATE (:Pie {eaters: 0})");
  await page.getByRole("link", { name: "shares failing" }).click();
  await shows("#view-failure", ["/ by zero"]);
  await write("MATCH (n:Pie) SET n.eaters = 2");
  await shows("#rows td", ["3"]);
});

test("stored text stays text, in the page and in the queries that the page writes", async () => {
  const name = `${MARKUP}\`) DELETE n //&view=a.b`;
  const quoted = `\`${name.replaceAll("`", "``")}\``;
  await write(`CREATE (:${quoted} {name: $name, ${quoted}: 1})`, { name });
  await write(`CREATE VIEW ${quoted} AS MATCH (n:${quoted}) RETURN n.name AS ${quoted}`);
  await press(name);
  await page.locator(".node circle").click();
  assert.deepEqual((await texts(".inspector :is(dt, dd)")).sort(), ["1", name, name, "name"]);
  await page.getByRole("link", { name }).click();
  await shows("#view-name, #rows :is(th, td)", [name, name, name]);
  assert.equal(await page.locator("img[src=x]").count(), 0);
});

test("a wrong password is refused, and the reader cannot write", async () => {
  await press("Log out");
  await logIn([OWNER[0], "guess"]);
  await page.getByText("authentication failure").waitFor();
  await logIn(READER);
  await run("CREATE ()");
  assert.match((await texts("#result"))[0], /Forbidden/);
});
