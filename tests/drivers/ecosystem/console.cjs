// What the tests of the console share: a page in Chromium, and what a person does with it.

const assert = require("node:assert/strict");
const { after, afterEach, before, beforeEach } = require("node:test");
const neo4j = require("neo4j-driver");

const { OWNER, launch } = require("./support.cjs");

const PATIENCE_MS = 60_000;
/** On a server that is down, and on one that is reached by name without TLS. */
const BROWSER_REMARKS = /^(WebSocket connection to|The Cross-Origin-Opener-Policy header has been ignored)/;
const [DESKTOP, PHONE] = [
  { width: 1280, height: 720 },
  { width: 375, height: 740 },
];

/** Fails with the last difference, if `read` never gives what is expected. A regular expression must match. */
async function eventually(read, expected) {
  for (const deadline = Date.now() + PATIENCE_MS; ; await new Promise((wake) => setTimeout(wake, 20))) {
    try {
      return expected instanceof RegExp
        ? assert.match(await read(), expected)
        : assert.deepEqual(await read(), expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/**
 * Opens the console for the tests of one file. Each starts on an empty graph, and fails on an error in the page.
 * `startServer` gives the addresses of the Bolt port and of the console.
 */
function useConsole(startServer) {
  const problems = [];
  let browser, driver, page;
  const write = async (query, parameters) => (await driver.executeQuery(query, parameters)).records;
  const texts = (selector) => page.locator(selector).allTextContents();
  const text = async (selector) => (await texts(selector)).join("\n");
  const shows = (selector, expected) =>
    eventually(() => (expected instanceof RegExp ? text : texts)(selector), expected);
  const button = (name) => page.getByRole("button", { name, exact: true });

  async function logIn([user, password]) {
    await page.getByLabel("User").fill(user);
    await page.getByLabel("Password", { exact: true }).fill(password);
    await button("Log in").click();
  }

  async function start(query) {
    await page.getByLabel("Cypher query").fill(query);
    await page.keyboard.press("Control+Enter");
  }

  async function run(query) {
    await start(query);
    await page.locator("#run:enabled").waitFor();
  }

  before(async () => {
    const [uri, address] = await startServer();
    driver = neo4j.driver(uri, neo4j.auth.basic(...OWNER), { disableLosslessIntegers: true });
    browser = await launch();
    page = await browser.newPage({ ignoreHTTPSErrors: true });
    page.setDefaultTimeout(PATIENCE_MS);
    page.on("pageerror", (error) => problems.push(error.message));
    page.on("console", (message) => {
      if (message.type() === "error" && !BROWSER_REMARKS.test(message.text())) problems.push(message.text());
    });
    page.on("request", (request) => request.url().startsWith(address) || problems.push(request.url()));
    await page.goto(address);
    await logIn(OWNER);
  });

  beforeEach(async () => {
    await page.setViewportSize(DESKTOP);
    await page.getByRole("link", { name: "Query", exact: true }).click();
    await write("MATCH (n) DETACH DELETE n");
  });

  afterEach(() => assert.deepEqual(problems.splice(0), []));
  after(() => Promise.all([browser.close(), driver.close()]));

  return {
    ...{ write, texts, text, shows, button, logIn, start, run },
    press: (name) => button(name).click(),
    find: (selector) => page.locator(selector),
    page: () => page,
    count: async (pattern) => (await write(`MATCH ${pattern} RETURN count(*) AS count`))[0].get("count"),
    typed: () => page.getByLabel("Cypher query").inputValue(),
    openView: (name) => page.evaluate((view) => (location.hash = new URLSearchParams({ view }).toString()), name),
  };
}

module.exports = { PHONE, eventually, useConsole };
