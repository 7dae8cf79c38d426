// The console's editor and results, used as a person would, in Chromium.

const assert = require("node:assert/strict");
const { readFile } = require("node:fs/promises");
const { test } = require("node:test");

const { PHONE, eventually, useConsole } = require("./console.cjs");
const { CONSOLE, OWNER, READER, URI } = require("./support.cjs");

const MARKUP = "<img src=x onerror=alert(1)>";
const ENDLESS = "UNWIND range(1, 1000000) AS a UNWIND range(1, 1000000) AS b RETURN sum(a % b)";
const { button, count, find, logIn, page, press, run, shows, start, text, texts, typed, write } = useConsole(() => [
  URI,
  CONSOLE,
]);

test("values are shown exactly", async () => {
  await run(`CREATE p = (a:A {n: 1})<-[r:\`R 1\`]-(:B)-[:S]->(a)
    RETURN 9223372036854775807, -17, -40000, 2.0, 'it\\'s', null, [true, 'a', {k: -0.5}], point({x: 1, y: 2}), r, p`);
  await page().getByRole("tab", { name: "Table" }).click();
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
  await page().keyboard.press("Alt+ArrowUp");
  assert.match(await page().getByLabel("Cypher query").inputValue(), /^CREATE/);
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
  await start(`CREATE (:A) WITH * ${ENDLESS}`);
  await eventually(running, 1);
  await press("Stop");
  await shows("#result", /^StoppedNothing was committed/);
  assert.equal(await running(), 0);
  await run("MATCH (n) RETURN count(n)");
  assert.deepEqual(await texts("#result td"), ["0"]);
});

test("Stop counts the batches that stay", async () => {
  await start("UNWIND range(1, 1000000) AS i CALL (i) { CREATE (:A) } IN TRANSACTIONS OF 10 ROWS");
  await eventually(async () => (await count("(:A)")) > 0, true);
  await press("Stop");
  await shows("#result", /^StoppedCommitted batches stay: /);
  const batches = Number(/stay: ([\d,]+)/.exec(await text("#result"))[1].replaceAll(",", ""));
  assert.equal(await count("(:A)"), 10 * batches);
});

test("Stop ends a script, and a subscription", async () => {
  await start(`CREATE (:A); ${ENDLESS}; CREATE (:B)`);
  await shows("#asked", [ENDLESS]);
  await press("Stop");
  await shows("#summary, #result", ["1 of 3 statements done", "Stopped"]);
  assert.deepEqual([await count("(:A)"), await count("(:B)")], [1, 0]);
  await start("CREATE VIEW some AS MATCH (:A) RETURN 1 AS one; CALL views.subscribe('some')");
  await shows("#result td:last-child", ["{one: 1}", "null"]);
  await press("Stop");
  await shows("#result .failure", /^Stopped/);
  await run("DROP VIEW some");
});

for (const write of ["CREATE (:A)", "CALL (i) { CREATE (:A) } IN TRANSACTIONS OF 20 ROWS"]) {
  test(`a result that is too large does not hide that ${write} has committed`, async () => {
    await run(`UNWIND range(1, 40) AS i ${write} RETURN reduce(text = 'x', j IN range(1, 20) | text + text)`);
    assert.match(await text("#result"), /more than 32 MiB.*already committed/);
    assert.equal(await count("(:A)"), 40);
  });
}

test("a double click, or a key that is held, runs once", async () => {
  await page().getByLabel("Cypher query").fill("CREATE (:X)");
  await button("Run").dblclick({ delay: 100 });
  await shows("#summary", /nodes created: 1/);
  await page().getByLabel("Cypher query").fill("CREATE (:Y)");
  await page().keyboard.down("Control");
  for (let repeats = 0; repeats < 3; repeats++) {
    await page().keyboard.down("Enter");
    await find("#run:enabled").waitFor();
  }
  for (const key of ["Enter", "Control"]) await page().keyboard.up(key);
  assert.deepEqual([await count("(:X)"), await count("(:Y)")], [1, 1]);
});

test("a click in a long text edits the line that is seen there", async () => {
  const lines = Array.from({ length: 26 }, (_, at) => `RETURN ${at + 1} AS n${" // long".repeat(at % 2 ? 30 : 0)}`);
  await page().getByLabel("Cypher query").fill("");
  await page().keyboard.insertText(lines.join("\n"));
  for (const line of [3, 25]) {
    const number = find("#coloured-query .number").nth(line - 1);
    await number.scrollIntoViewIfNeeded();
    const { x, y, height } = await number.boundingBox();
    await page().mouse.click(x + 1, y + height / 2);
    await page().keyboard.type("-");
    assert.equal((await typed()).split("\n")[line - 1], `RETURN -${line} AS n`);
  }
});

test("the sidebar spares a draft, and a result stays under its own query", async () => {
  await write("CREATE (:Town {name: 'Ash'})");
  await page().getByLabel("Cypher query").fill("MATCH (half");
  await press("Town");
  await shows("#asked, .node text", ["MATCH (n:Town) RETURN n LIMIT 25", "Ash"]);
  await press("Back to the draft");
  assert.equal(await typed(), "MATCH (half");
  await press("Town");
  await page().keyboard.press("Alt+ArrowUp");
  assert.equal(await typed(), "MATCH (half");

  await find("#run:enabled").waitFor();
  await start(ENDLESS);
  await press("Town");
  await press("Stop");
  await shows("#asked, #result", [ENDLESS, "Stopped"]);
  assert.equal(await typed(), "MATCH (n:Town) RETURN n LIMIT 25");
  await find("#asked").click();
  assert.equal(await typed(), ENDLESS);
});

test("an error is marked at its place in the script, also in a line that wraps", async () => {
  const line = `RETURN '😀${"long ".repeat(60)}' AS a, nothing AS b`;
  await run(`RETURN 1;\n// 😀\n:auto\nWITH 2 AS x\n${line}`);
  const column = [...line.slice(0, line.indexOf("nothing"))].length + 1;
  assert.deepEqual(await texts(".excerpt small"), [`line 5, column ${column}`]);
  assert.deepEqual(await texts("mark"), ["nothing", "nothing"]);
  assert.doesNotMatch(await text("#result"), /offset|\^/);
  await page().keyboard.type("x + ");
  assert.match(await typed(), /AS a, x \+ nothing/);
  assert.equal(await find("#coloured-query mark").count(), 0);

  await run("RETURN 1;\nRETURN 1 +");
  assert.deepEqual(await texts(".excerpt small"), ["line 2, column 11"]);
  await run("CALL apoc.cypher.run('RETURN nothing', {})");
  assert.match(await text("#result"), /`nothing` not defined/);
  assert.equal(await find("mark").count(), 0);
});

test("parameters keep their types, and cannot write", async () => {
  await run(`:param day => date('2024-02-29')
    :param {\`a b\`: [1, 2.0, null, true],
      place: point({x: 1, y: 2})}
    :param next => $day + duration('P1D'); RETURN $next.month, $\`a b\`, $place.y`);
  assert.deepEqual(await texts("#result td"), ["3", "[1, 2.0, null, true]", "2.0"]);
  await press("Forget $day");
  await run("RETURN $day");
  assert.match(await text("#result"), /ParameterMissing[^]*:param/);
  await run(":param {} AS parameters UNION CREATE () RETURN {}");
  assert.match(await text("#result"), /AccessMode/);
  assert.equal(await count("()"), 0);
  await run(":what");
  assert.match(await text("#result"), /commands are :param/);
  assert.equal(await find("#parameters li").count(), 3);
  await run(":param clear");
  assert.equal(await find("#parameters li").count(), 0);
});

test("notifications of each statement are shown with their places", async () => {
  await run("RETURN 1;\nMATCH (n:Nobody) RETURN n;\nRETURN 2");
  assert.match(await text("#notices .warning"), /Nobody/);
  assert.deepEqual(await texts("#notices :is(small, mark)"), ["line 2, column 10", "Nobody"]);
  await run("RETURN 1");
  assert.equal(await text("#notices"), "");
});

test("a result is downloaded exactly, and no cell of it is a formula", async () => {
  const downloaded = async (name) => {
    const [file] = await Promise.all([page().waitForEvent("download"), press(name)]);
    return [file.suggestedFilename(), await readFile(await file.path(), "utf8")];
  };
  await run(`RETURN ' =1+1' AS \`@a\`, -9223372036854775807 AS b, 'é;"\\n' AS c, null AS d, [1.0, 0.0 / 0] AS e,
    date({year: -44}) AS f`);
  const csv = `\ufeff"'@a","b","c","d","e","f"\r\n"' =1+1",-9223372036854775807,"é;""\n",,"[1.0, NaN]","'-0044-01-01"\r\n`;
  assert.deepEqual(await downloaded("Download as CSV"), ["result.csv", csv]);
  const json = `{"@a": " =1+1", "b": -9223372036854775807, "c": "é;\\"\\n", "d": null, "e": [1.0, "NaN"], "f": "-0044-01-01"}`;
  assert.deepEqual(await downloaded("Download as JSON"), ["result.json", `[\n${json}\n]\n`]);

  await run("CREATE p = (:A {n: 1})<-[:R]-() WITH p UNWIND range(1, 1001) AS i RETURN p");
  const [name, content] = await downloaded("Download the first 1,000 rows as JSON");
  const [{ nodes, relationships }] = JSON.parse(content).map((row) => row.p);
  assert.deepEqual([name, nodes[0].properties, relationships[0].end], ["first-1000-rows.json", { n: 1 }, nodes[0].id]);
});

test("a graph is drawn, inspected and expanded", async () => {
  await write("CREATE (a:Town {name: 'Ash', size: 3})-[:ROAD]->(b:Town {name: 'Elm'})-[:RAIL]->(a)-[:LOOP]->(a)");
  await run("MATCH (a {name: 'Ash'}) RETURN a");
  await find(".node circle").dblclick();
  await shows(".node text", ["Ash", "Elm"]);
  assert.deepEqual((await texts(".relationship text")).sort(), ["LOOP", "RAIL", "ROAD"]);
  assert.deepEqual((await texts(".inspector dd")).sort(), ["3", "Ash"]);
  await run("PROFILE MATCH (a:Town) RETURN a.name");
  assert.ok((await texts("#result .operator span")).includes("2 rows"));
});

test("the ends of a relationship that comes alone are read", async () => {
  await write("CREATE (:Town {name: 'Ash', size: 3})-[:ROAD]->(:City {name: 'Elm'})");
  await run("MATCH ()-[r]->() RETURN r");
  await shows(".node text", ["Ash", "Elm"]);
  await find(".node circle").first().click();
  assert.match(await text(".inspector h3"), /^Town/);
  assert.deepEqual((await texts(".inspector dd")).sort(), ["3", "Ash"]);
});

test("a deleted node is not taken for the one that has its id now", async () => {
  const [old] = await write("CREATE (n {name: 'Old'}) RETURN id(n) AS id");
  await run("MATCH (n) RETURN n");
  await write("MATCH (n) DELETE n");
  const createHeirs = "UNWIND range(1, 100) AS i CREATE (n {name: 'New'})-[:R]->(n)";
  await eventually(() => write(createHeirs).then(() => count(`(n) WHERE id(n) = ${old.get("id")}`)), 1);
  await find(".node circle").dblclick();
  await shows(".inspector .failure, .node text", ["Old", "This node has been deleted"]);

  await run("MATCH (n) SET n:A; CALL db.schema.visualization()");
  await find(".node circle").dblclick();
  assert.deepEqual([await texts(".node text"), await texts(".inspector button")], [["A"], []]);
});

test("a hub's relationships are counted, and drawn a part at a time", async () => {
  await write("CREATE (h:Hub)-[:R]->(h) WITH h UNWIND range(1, 119) AS i CREATE (h)-[:R]->()");
  await run("MATCH (h:Hub) RETURN h");
  await find(".node circle").dblclick();
  await shows(".inspector p", ["50 of 120 relationships drawn"]);
  await press("Draw more");
  await shows(".inspector p", ["100 of 120 relationships drawn"]);
  await press("Draw more");
  await shows(".inspector p", ["120 relationships, all drawn"]);
  await write("MATCH (h:Hub) CREATE (h)-[:R]->(h) WITH h UNWIND range(1, 60) AS i CREATE (h)-[:R]->()");
  await run("MATCH (h:Hub) RETURN h");
  await find(".node circle").click();
  await press("Draw its relationships");
  await press("Query them");
  await shows("#summary", /^181 rows/);
});

test("the welcome example's captions can be read, also on a phone", async () => {
  await write("UNWIND range(1, 25) AS i CREATE (:Customer {name: 'Customer ' + i})-[:BOUGHT]->(:Item {id: i})");
  await run("MATCH p = ()-->() RETURN p LIMIT 25");
  const legible = () =>
    find(".graph text:visible").evaluateAll((captions) => {
      const sizes = captions.map((text) => parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().d);
      const upright = sizes.filter((_, at) => captions[at].closest(".node"));
      return upright.length >= 15 && Math.min(...upright) >= 11;
    });
  await eventually(legible, true);
  await page().setViewportSize(PHONE);
  await eventually(legible, true);
  assert.equal(await page().evaluate(() => document.documentElement.scrollWidth), PHONE.width);
});

test("stored text stays text, in the page and in the queries that the page writes", async () => {
  const name = `${MARKUP}\`) DELETE n //&view=a.b`;
  const quoted = `\`${name.replaceAll("`", "``")}\``;
  await write(`CREATE (:${quoted} {name: $name, ${quoted}: 1})`, { name });
  await write(`CREATE VIEW ${quoted} AS MATCH (n:${quoted}) RETURN n.name AS ${quoted}`);
  await press(name);
  await find(".node circle").click();
  assert.deepEqual((await texts(".inspector :is(dt, dd)")).sort(), ["1", name, name, "name"]);
  await page().getByRole("link", { name }).click();
  await shows("#view-name, #rows :is(th, td)", [name, name, name]);
  assert.equal(await find("img[src=x]").count(), 0);
});

test("a wrong password is refused, and the reader cannot write", async () => {
  await press("Log out");
  await logIn([OWNER[0], "guess"]);
  await page().getByText("authentication failure").waitFor();
  await logIn(READER);
  await shows("#user, #roles", [READER[0], "reader"]);
  await run("CREATE ()");
  assert.match((await texts("#result"))[0], /Forbidden/);
});

test("a new user chooses a password, and sees their role change", async () => {
  await write("CREATE USER dana SET PASSWORD 'first password'");
  await write("GRANT ROLE editor TO dana");
  await press("Log out");
  await logIn(["dana", "first password"]);
  await page().getByLabel("New password").fill("second password");
  await press("Log in");
  await shows("#user, #roles", ["dana", "editor"]);
  await write("GRANT ROLE architect TO dana");
  await shows("#roles", /architect/);
  await write("DROP USER dana");
  await button("Log in").waitFor();
});
