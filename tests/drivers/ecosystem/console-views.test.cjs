// The console's list of views and a view's page, in Chromium.

const assert = require("node:assert/strict");
const { afterEach, test } = require("node:test");

const { PHONE, useConsole } = require("./console.cjs");
const { CONSOLE, URI } = require("./support.cjs");

const { find, openView, page, press, run, shows, text, texts, typed, write } = useConsole(() => [URI, CONSOLE]);

async function follow(name, query) {
  await write(`CREATE VIEW ${name} AS ${query}`);
  await openView(name);
  await shows("#view-name, #view-state", new RegExp(`^${name}\nlive`));
}

afterEach(async () => {
  for (const view of await write("SHOW VIEWS")) await write(`DROP VIEW ${view.get("name")}`);
});

test("a view changes live, in its order, with its network", async () => {
  await write(`CREATE VIEW totals AS MATCH (p:Payment)
    RETURN p.account AS account, sum(p.amount) AS total ORDER BY total DESC`);
  const pay = (account, amount) => write(`CREATE (:Payment {account: '${account}', amount: ${amount}})`);
  await pay("a", 5);
  await page().getByRole("link", { name: "totals" }).click();
  await shows("#rows td", ["a", "5"]);
  await pay("b", 7);
  await shows("#rows td", ["b", "7", "a", "5"]);
  await pay("a", 4);
  await shows("#rows td", ["a", "9", "b", "7"]);
  await shows("#changes :is(b, span)", ["+1", "a", "9", "−1", "a", "5", "+1", "b", "7"]);
  assert.deepEqual(await texts("#network h3"), ["Pattern", "Grouping", "View"]);
  await shows("#network .flow", ["3", "4", ""]);
  assert.match((await texts("#network .result header"))[0], /^View2 rows\d+ B/);
  assert.equal(await find("#network path").count(), 2);

  await press("Pause");
  await write("UNWIND range(1, 300) AS i CREATE (:Payment {account: i, amount: 0})");
  assert.deepEqual(await texts("#view-state"), ["paused"]);
  await press("Resume");
  await shows("#rows-note", ["the first 200"]);
});

test("the changes during a pause are listed after it", async () => {
  await follow("numbers", "MATCH (n:N) RETURN n.i AS i");
  await press("Pause");
  await write("CREATE (:N {i: 7})");
  await press("Resume");
  await shows("#changes :is(b, span, .gap)", ["+1", "7"]);
});

test("of many quick commits the latest are listed, and the rest is marked", async () => {
  await follow("numbers", "MATCH (n:N) RETURN n AS node, n.i AS i");
  await press("Pause");
  for (let i = 1; i <= 300; i++) {
    if (i === 290) await press("Resume");
    await write(`CREATE (:N {i: ${i}})`);
  }
  const latest = Array.from({ length: 50 }, (_, at) => String(300 - at));
  await shows("#changes :is(span:last-child, .gap)", [...latest, "Earlier changes left out"]);
});

test("a view that is replaced, dropped or created again says so, and that lasts", async () => {
  await follow("numbers", "MATCH (n:N) RETURN n.i AS i");
  await write("CREATE OR REPLACE VIEW numbers AS MATCH (n:N) RETURN n.i AS i, -n.i AS negated");
  await shows("#rows th", ["i", "negated"]);
  await shows("#view-state", /^live/);
  await write("CREATE (:N {i: 1})");
  await shows("#changes span", ["1", "-1"]);
  assert.match(await text("#view-notice"), /^This view was replaced at /);
  assert.match(await text("#definition"), /negated/);

  await write("DROP VIEW numbers");
  await shows("#view-notice", /^This view was dropped or renamed at /);
  await shows("#view-state, #view-failure, #view-figures, #rows", ["dropped", "", "", ""]);
  await write("CREATE VIEW numbers AS MATCH (n:N) RETURN 2 * n.i AS doubled");
  await shows("#rows td", ["2"]);
  assert.match(await text("#view-notice"), /^This view was created again at /);

  await openView("nothing");
  await shows("#view-state, #view-notice, #view-failure", ["not found", "", "There is no view named nothing"]);
});

test("a view with parameters shows its use, and is followed for a key", async () => {
  await write("CREATE VIEW ages AS MATCH (p:Person {name: $`the name`}) RETURN p.age AS age");
  await write("CREATE (:Person {name: 'Ada', age: 36})");
  await write("CALL view.ages({`the name`: 'Ada'})");
  await page()
    .getByRole("link", { name: /^ages .*1 miss/ })
    .click();
  await shows("#view-state", ["read by key"]);
  assert.deepEqual((await texts("#view-figures dt")).slice(0, 4), ["keys", "hits", "misses", "saved"]);
  await press("Query it");
  assert.equal(await typed(), "CALL view.ages({`the name`: null})");
  await run((await typed()).replace("null", "'Ada'"));
  assert.deepEqual(await texts("#result td"), ["36"]);

  await openView("ages");
  await find("#key input").fill("Ada");
  await press("Follow");
  await shows("#key-failure", /`Ada` not defined/);
  await find("#key input").fill("'Ada'");
  await press("Follow");
  await shows("#rows td", ["36"]);
  await write("MATCH (p:Person) SET p.age = 37");
  await shows("#rows td, #changes :is(b, span)", ["37", "+1", "37", "−1", "36"]);
  await press("Query it");
  await shows("#result td", ["37"]);
});

test("a failing view says why, and recovers", async () => {
  await write("CREATE VIEW shares AS MATCH (n:Pie) RETURN 6 / n.eaters AS share");
  await write("CREATE (:Pie {eaters: 0})");
  await page().getByRole("link", { name: "shares failing" }).click();
  await shows("#view-failure", ["/ by zero"]);
  await write("MATCH (n:Pie) SET n.eaters = 2");
  await shows("#rows td", ["3"]);
});

test("a view without a feed has its rows, and is not taken for a failing one", async () => {
  await write("CREATE VIEW now AS RETURN timestamp() % 1 AS zero ORDER BY timestamp() % 7");
  await write("CREATE VIEW later OPTIONS {refresh: 'deferred'} AS MATCH (n:N) RETURN count(n) AS count");
  await openView("now");
  await shows("#rows td", ["0"]);
  assert.match(await find("#changes").getAttribute("data-empty"), /has no change feed/);
  await shows("#views :is(span, small:not(.usage))", ["later", "1", "now", "on read"]);
  await openView("later");
  await shows("#view-figures div", /stateready\nrefreshdeferred/);
});

test("the list says how many views it leaves out, and shows them", async () => {
  await run(Array.from({ length: 240 }, (_, at) => `CREATE VIEW v${at} AS RETURN 1 AS one`).join(";"));
  await press("40 more");
  await shows("#views span", /^(v\d+\n){239}v\d+$/);
  assert.equal(await find("#more-views").isVisible(), false);
});

test("on a phone each value of a change can be read whole", async () => {
  await page().setViewportSize(PHONE);
  await follow("wide", "MATCH (n:N) RETURN n.t + 1 AS a, n.t + 2 AS b, n.t + 3 AS c, n.t + 4 AS d, n.t + 5 AS e");
  await write("CREATE (:N {t: 'an account named '})");
  await shows("#changes span:last-child", ["an account named 5"]);
  const fits = (span) => span.scrollWidth <= span.clientWidth && span.clientWidth > 70;
  for (const span of await find("#changes span").all()) assert.ok(await span.evaluate(fits));
  assert.equal(await page().evaluate(() => document.documentElement.scrollWidth), PHONE.width);
});
