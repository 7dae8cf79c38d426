// Neo4j's JavaScript driver inside Chromium, where it speaks Bolt over WebSocket.

/* global neo4j */

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { createServer } = require("node:http");
const { after, before, test } = require("node:test");

const { OWNER, URI, launch } = require("./support.cjs");

const site = createServer((_, response) => response.end("an application"));
let browser;

before(async () => {
  await once(site.listen(0, "127.0.0.1"), "listening");
  browser = await launch();
});

after(async () => {
  await browser.close();
  site.close();
});

/** Runs `work` with a driver, in a page of `host`. */
async function inPage(host, uri, work) {
  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  await page.goto(`http://${host}:${site.address().port}`);
  await page.addScriptTag({ path: require.resolve("neo4j-driver-6/lib/browser/neo4j-web.min.js") });
  const connect = ([uri, account]) => neo4j.driver(uri, neo4j.auth.basic(...account), { useBigInt: true });
  return (await page.evaluateHandle(connect, [uri, OWNER])).evaluate(work).finally(() => page.close());
}

for (const uri of [URI, URI.replace("bolt", "neo4j")]) {
  test(`a page on this machine writes and follows a view, over ${uri.split(":")[0]}`, async () => {
    const seen = await inPage("127.0.0.1", uri, async (driver) => {
      await driver.executeQuery("MATCH (n) DETACH DELETE n");
      await driver.executeQuery("CREATE OR REPLACE VIEW notes AS MATCH (n:Note) RETURN n");
      const text = "é".repeat(200_000);
      for await (const record of driver.session().run("CALL views.subscribe('notes')")) {
        const note = record.get("row")?.n;
        if (note) return [record.get("diff"), note.labels, note.properties.text === text];
        await driver.session().executeWrite((transaction) => transaction.run("CREATE (:Note {text: $text})", { text }));
      }
    });
    assert.deepEqual(seen, [1n, ["Note"], true]);
  });
}

test("errors keep their code, and long results arrive whole", async () => {
  const seen = await inPage("127.0.0.1", URI, async (driver) => [
    await driver.executeQuery("RETURN 1 / 0").catch((error) => error.code),
    (await driver.executeQuery("UNWIND range(1, 5000) AS i RETURN i")).records.length,
  ]);
  assert.deepEqual(seen, ["Neo.ClientError.Statement.ArithmeticError", 5000]);
});

test("a page of another site cannot connect, even with the password", async () => {
  const attempt = (driver) => driver.getServerInfo().catch((error) => error.code);
  assert.equal(await inPage("other.test", URI, attempt), "ServiceUnavailable");
});
