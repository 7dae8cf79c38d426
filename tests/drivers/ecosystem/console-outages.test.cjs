// The console behind a proxy, while that, the server or a worker fails. The tests start all three themselves.

const assert = require("node:assert/strict");
const { spawn } = require("node:child_process");
const { once } = require("node:events");
const { mkdtempSync, rmSync } = require("node:fs");
const { connect, createServer } = require("node:net");
const { tmpdir } = require("node:os");
const { join } = require("node:path");
const { createInterface } = require("node:readline");
const { test } = require("node:test");

const { eventually, useConsole } = require("./console.cjs");

const { TESTED_BINARY: BINARY, TESTED_BINARY_HAS_CLUSTER: HAS_CLUSTER } = process.env;
const FREE_PORT = "127.0.0.1:0";
const folder = mkdtempSync(join(tmpdir(), "retegraph-console-"));
const children = new Set();
const links = new Set();
let server, worker;
let isHolding = false;

/** Each of the first `greetings` lines of the output ends with an address. */
async function launch(flags, greetings) {
  const env = { ...process.env, RETEGRAPH_CLUSTER_SECRET: "a secret for tests" };
  const child = spawn(BINARY, flags, { env, stdio: ["ignore", "pipe", "ignore"] });
  children.add(child);
  const addresses = [];
  for await (const line of createInterface(child.stdout)) {
    if (addresses.push(/[\d.]+:\d+$/.exec(line)[0]) === greetings) return { child, addresses };
  }
  throw new Error(`${flags[0]} did not start`);
}

async function kill({ child }) {
  child.kill("SIGKILL");
  await once(child, "exit");
  children.delete(child);
}

async function startWorker() {
  worker = await launch(["worker", "--listen", worker?.addresses[0] ?? FREE_PORT], 1);
}

/** The Bolt port stays the same for the driver. The proxy finds the other one. */
async function startServer() {
  const ports = ["--listen", server?.addresses[0] ?? FREE_PORT, "--http", FREE_PORT, "--allow-host", "db.test"];
  const workers = worker ? ["--workers", worker.addresses[0]] : [];
  server = await launch(["serve", "--data", join(folder, "data"), ...ports, ...workers], 2);
}

/** Passes the bytes on as they are, and so the name that the browser has asked for. */
const proxy = createServer((browser) => {
  const [host, port] = server.addresses[1].split(":");
  const link = { browser, upstream: connect(port, host) };
  links.add(link);
  browser.pipe(link.upstream);
  link.upstream.on("data", (bytes) => browser.write(bytes));
  if (isHolding) link.upstream.pause();
  link.upstream.on("close", () => browser.end());
  browser.on("close", () => link.upstream.destroy() && links.delete(link));
  for (const socket of [browser, link.upstream]) socket.on("error", () => {});
}).unref();

/** Keeps the server's answers from the browser, or lets them go on. */
function hold(shouldHold) {
  isHolding = shouldHold;
  for (const { upstream } of links) upstream[shouldHold ? "pause" : "resume"]();
}

const { count, openView, page, press, run, shows, start, text, write } = useConsole(async () => {
  if (HAS_CLUSTER === "true") await startWorker();
  await startServer();
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  return [`bolt://${server.addresses[0]}`, `http://db.test:${proxy.address().port}`];
});

test.after(async () => {
  await Promise.all([...children].map((child) => kill({ child })));
  rmSync(folder, { recursive: true });
});

async function commitUnheard() {
  await run("RETURN 1");
  hold(true);
  await start("CREATE (:A)");
  await eventually(() => count("(:A)"), 1);
}

async function follow(name, options = "") {
  await write(`CREATE VIEW ${name} ${options} AS MATCH (n:N) RETURN n.i AS i`);
  await openView(name);
  await shows("#view-name, #view-state", new RegExp(`^${name}\nlive`));
}

test("the proxy's name is served, and no other", async () => {
  await run("RETURN 1 + 1");
  await shows("#link-state, #result td", [`db.test:${proxy.address().port}`, "2"]);
  const other = await page().context().browser().newPage();
  const response = await other.goto(`http://other.test:${proxy.address().port}`);
  assert.equal(response.status(), 403);
  assert.match(await response.text(), /--allow-host/);
  await other.close();
});

test("a Stop that comes after the commit says so", async () => {
  await commitUnheard();
  await press("Stop");
  await shows("#summary", ["Stopping…"]);
  hold(false);
  await shows("#result", /^Too late to stop.*already committed/);
  await run("MATCH (a:A) RETURN count(a)");
  await shows("#result td", ["1"]);
});

test("a write whose answer is lost may have been committed", async () => {
  await commitUnheard();
  for (const { browser } of links) browser.destroy();
  await shows("#result", /cannot be reached.*may have been committed/);
  hold(false);
});

test("a frozen server is not shown as live, and Stop can give up on it", async () => {
  await run("RETURN 1");
  await follow("frozen");
  server.child.kill("SIGSTOP");
  try {
    await shows("#link-state, #view-state, .light.on", ["not responding", "not responding"]);
    await page().getByRole("link", { name: "Query", exact: true }).click();
    await start("CREATE (:A)");
    await press("Stop");
    await press("Stop waiting");
    assert.match(await text("#result"), /may have been committed/);
  } finally {
    server.child.kill("SIGCONT");
  }
  await openView("frozen");
  await shows("#view-state.on", /^live/);
});

test("a cluster view is rebuilding while its worker is away", { skip: HAS_CLUSTER !== "true" }, async () => {
  await follow("spread", "OPTIONS {engine: 'cluster'}");
  await kill(worker);
  await shows("#view-state, #views [aria-current] small:not(.usage)", ["rebuilding", "rebuilding"]);
  await shows("#view-failure", new RegExp(worker.addresses[0]));
  await write("CREATE (:N {i: 4})");
  await startWorker();
  await shows("#view-failure, #rows td, #changes span", ["", "4", "4"]);
  await write("DROP VIEW spread");
});

test("the changes go on after a restart, and a gap is marked where they cannot", async () => {
  await follow("lasting");
  await write("CREATE (:N {i: 1})");
  await shows("#changes span", ["1"]);
  await kill(server);
  await shows("#view-state", ["offline"]);
  hold(true);
  await startServer();
  await write("CREATE (:N {i: 2})");
  hold(false);
  await shows("#changes :is(span, .gap)", ["2", "1"]);

  await press("Pause");
  await write("DROP VIEW lasting");
  await write("CREATE (:N {i: 3})");
  await write("CREATE VIEW lasting AS MATCH (n:N) RETURN n.i AS i");
  await press("Resume");
  await shows("#changes :is(span, .gap)", /^Changes up to commit \d+ are missing.*\n2\n1$/);
});
