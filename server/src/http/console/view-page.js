// One view, live: its first rows, its latest changes and its network.
//
// The change feed says when to look again, and the rows are then read in the view's own order. So the page's work is
// bounded, however large the view is and however fast it changes.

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

/** @param {string} name */
export const readingOf = (name) => `CALL view.${quoted(name)}()`;

/** @type {(state: string, isLive?: boolean) => void} */
function setState(state, isLive = false) {
  setText(byId("view-state"), state);
  byId("view-state").classList.toggle("on", isLive);
}

export class ViewPage {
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
        if (version === undefined) await this.#showOperators();
        version = await this.#advance(version);
        await this.#showRows();
        await this.#showOperators();
        setState(`live at commit ${count(version)}`, true);
        setText(byId("view-failure"), "");
        await rest(REFRESH_MS);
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
    const { columns, rows, isCut } = await this.#session.run(readingOf(this.#name), {}, MAX_ROWS);
    if (!this.#table || JSON.stringify(columns) !== JSON.stringify(this.#table.columns)) {
      this.#table = new Table(columns);
      byId("rows").replaceChildren(this.#table.root);
    }
    this.#table.show(rows);
    setText(byId("rows-note"), isCut ? `the first ${MAX_ROWS}` : "");
  }

  async #showOperators() {
    const name = this.#name;
    const operators = await this.#session.records("CALL views.network($name)", { name });
    const [view] = await this.#session.records("SHOW VIEWS WHERE name = $name", { name });
    if (!view) return;
    this.#onCount(view);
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
    const rows = view.rows === null ? "–" : count(view.rows);
    const figures = { rows, memory: size(view.memory), upkeep: elapsed(view.timeMs), engine: view.engine };
    const entries = Object.entries(figures);
    const workers = [...(view.workerMemory?.values() ?? [])];
    if (workers.length) {
      entries.push([`on ${counted(BigInt(workers.length), "worker")}`, size(workers.reduce((a, b) => a + b))]);
    }
    const pairs = entries.map(([key, text]) => element("div", "", element("dt", "", key), element("dd", "", text)));
    byId("view-figures").replaceChildren(...pairs);
    if (view.query !== this.#definition) byId("definition").replaceChildren(...coloured(dedented(view.query)));
    this.#definition = view.query;
  }
}
