// One view, live: its first rows, its latest changes and its network.
//
// The change feed says when to look again, and the rows are then read in the view's own order. So the page's work is
// bounded, however large the view is and however fast it changes. A view that has its rows by key has no one table to
// follow, so its page gives its figures and says how to read it.

import { Failure, Session } from "./bolt.js";
import { coloured, dedented, quoted } from "./cypher.js";
import { Diagram } from "./diagram.js";
import { byId, element, flash, rest, setText } from "./dom.js";
import { Table } from "./table.js";
import { count, counted, elapsed, shown, size } from "./values.js";

/** @import { Account } from "./bolt.js" */

const [MAX_ROWS, MAX_CHANGES] = [200, 50];
const [REFRESH_MS, RETRY_MS] = [250, 1500];
const START = "CALL views.changes($name) YIELD version, diff WHERE diff = 0 RETURN version";
const WAIT = "CALL views.changes($name, $since, 1000) YIELD version, diff WHERE diff = 0 RETURN version";
const CHANGES = `CALL views.changes($name, $since) YIELD version, diff, row
  WHERE diff <> 0 AND version <= $until RETURN version, diff, row LIMIT ${MAX_CHANGES + 1}`;

/** @param {Record<string, any>} view */
function readingOf({ name, parameters, automatic, query }) {
  if (automatic) return query ?? "";
  /** @type {string[]} */
  const names = parameters ?? [];
  const key = names.map((parameter) => `${quoted(parameter)}: null`).join(", ");
  return `CALL view.${quoted(name)}(${key && `{${key}}`})`;
}

/** @param {Record<string, any>} view */
function figuresOf(view) {
  const rows = view.rows === null ? "–" : count(view.rows);
  const entries = [view.keys === null ? ["rows", rows] : ["keys", count(view.keys)]];
  if (view.hits || view.keys !== null) entries.push(["hits", count(view.hits)]);
  if (view.keys !== null) entries.push(["misses", count(view.misses)], ["saved", elapsed(view.savedMs ?? 0)]);
  entries.push(["memory", size(view.memory)], ["upkeep", elapsed(view.timeMs)], ["engine", view.engine]);
  const workers = [...(view.workerMemory?.values() ?? [])];
  if (workers.length) {
    entries.push([`on ${counted(BigInt(workers.length), "worker")}`, size(workers.reduce((a, b) => a + b))]);
  }
  return entries.map(([key, text]) => element("div", "", element("dt", "", key), element("dd", "", text)));
}

/** @type {(state: string, isLive?: boolean) => void} */
function setState(state, isLive = false) {
  setText(byId("view-state"), state);
  byId("view-state").classList.toggle("on", isLive);
}

export class ViewPage {
  /** A statement that reads the view. If the view has keys, one must be filled in. */
  reading;
  isKeyed = false;
  #isAutomatic = false;
  #name;
  #session;
  #onCount;
  #diagram = new Diagram();
  /** @type {Table | undefined} */
  #table;
  #definition = "";
  /** Aborted on a pause, and when the page is left. */
  #following = new AbortController();

  /**
   * @param {Account} account
   * @param {string} name
   * @param {(view: Record<string, any>) => void} onCount
   */
  constructor(account, name, onCount) {
    this.#onCount = onCount;
    this.#name = name;
    this.reading = readingOf({ name });
    this.#session = new Session(account);
    for (const id of ["view-figures", "definition", "rows", "rows-note", "changes", "view-failure"]) {
      byId(id).replaceChildren();
    }
    byId("view-name").textContent = name;
    byId("network").replaceChildren(this.#diagram.root);
    byId("pause").onclick = () => (this.#following.signal.aborted ? this.#follow() : this.stop());
    this.#follow();
  }

  stop() {
    this.#following.abort();
    this.#session.stop();
    setState("paused");
    byId("pause").textContent = "Resume";
  }

  async #follow() {
    const { signal } = (this.#following = new AbortController());
    setState("connecting");
    byId("pause").textContent = "Pause";
    /** @type {bigint | undefined} */
    let version;
    while (!signal.aborted) {
      try {
        if (version === undefined) await this.#showView();
        if (this.isKeyed) {
          version = undefined;
          this.#showHowToRead();
        } else {
          version = await this.#advance(version);
          await this.#showRows();
          await this.#showView();
          setState(`live at commit ${count(version)}`, true);
        }
        setText(byId("view-failure"), "");
        await rest(this.isKeyed ? RETRY_MS : REFRESH_MS);
      } catch (error) {
        if (signal.aborted) return;
        version = undefined;
        if (!(error instanceof Failure)) setState("offline");
        else setState(error.code.endsWith(".ViewRebuilding") ? "rebuilding" : "failing");
        setText(byId("view-failure"), /** @type {Error} */ (error).message);
        byId("rows").replaceChildren();
        byId("rows-note").replaceChildren();
        this.#table = undefined;
        await rest(RETRY_MS);
      }
    }
  }

  /**
   * Waits a moment for commits after `since`, lists their changes, and returns the last.
   * @param {bigint | undefined} since
   * @returns {Promise<bigint>}
   */
  async #advance(since) {
    const name = this.#name;
    if (since === undefined) return (await this.#session.records(START, { name }))[0].version;
    const [{ version: until }] = await this.#session.records(WAIT, { name, since });
    const changes = until === since ? [] : await this.#session.records(CHANGES, { name, since, until });
    const list = byId("changes");
    for (const { version, diff, row } of changes.slice(0, MAX_CHANGES)) {
      const values = (this.#table?.columns ?? []).map((column) => element("span", "", shown(row.get(column), 200)));
      const sign = element("b", "", diff > 0n ? `+${diff}` : `−${-diff}`);
      const line = element(
        "li",
        diff > 0n ? "added" : "removed",
        element("small", "", count(version)),
        sign,
        ...values,
      );
      list.prepend(line);
      flash(line);
    }
    if (changes.length > MAX_CHANGES) list.prepend(element("li", "gap", `more changes, up to commit ${count(until)}`));
    while (list.children.length > MAX_CHANGES) list.lastElementChild?.remove();
    return until;
  }

  async #showRows() {
    const { columns, rows, isCut } = await this.#session.run(this.reading, {}, MAX_ROWS);
    if (!this.#table || JSON.stringify(columns) !== JSON.stringify(this.#table.columns)) {
      this.#table = new Table(columns);
      byId("rows").replaceChildren(this.#table.root);
    }
    this.#table.show(rows);
    setText(byId("rows-note"), isCut ? `the first ${MAX_ROWS}` : "");
  }

  #showHowToRead() {
    const advice = this.#isAutomatic
      ? "The server made this view for a query that keeps coming. Run that query to read it."
      : `This view has rows for each key. Read one with ${this.reading}, with values in place of null.`;
    if (byId("rows").textContent !== advice) byId("rows").replaceChildren(element("p", "", advice));
    this.#table = undefined;
    setState(this.#isAutomatic ? "automatic" : "read by key", true);
  }

  async #showView() {
    const name = this.#name;
    const [view] = await this.#session.records("SHOW VIEWS WHERE name = $name", { name });
    this.isKeyed = Boolean(view) && view.keys !== null;
    if (view) this.#showFigures(view);
    // For a view that is gone, this raises the error that says so.
    if (!view?.automatic) await this.#showOperators();
  }

  /** @param {Record<string, any>} view */
  #showFigures(view) {
    this.#isAutomatic = view.automatic;
    this.reading = readingOf(view);
    this.#onCount(view);
    byId("view-figures").replaceChildren(...figuresOf(view));
    const query = view.query ?? "";
    if (query !== this.#definition) byId("definition").replaceChildren(...coloured(dedented(query)));
    this.#definition = query;
  }

  async #showOperators() {
    const operators = await this.#session.records("CALL views.network($name)", { name: this.#name });
    this.#diagram.show(
      operators.map(({ operator, details, inputs, rows, memory, rowsOut, timeMs }, at) => ({
        name: operator,
        details,
        inputs: inputs.map(Number),
        figures: [counted(rows, "row"), size(memory)],
        note: `${elapsed(timeMs)} in all`,
        flow: at < operators.length - 1 ? count(rowsOut) : "",
      })),
    );
  }
}
