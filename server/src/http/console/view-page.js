// One view, live: its state, its first rows, its latest changes and its network.
//
// The change feed says when to look again, and the rows are then read in the view's own order. So what the page gets is
// bounded, however large the view is and however fast it changes. A view with parameters is followed for one key.

import { Failure, Session, hasCode } from "./bolt.js";
import { Changes } from "./changes.js";
import { coloured, dedented, quoted } from "./cypher.js";
import { Diagram } from "./diagram.js";
import { byId, element, rest, setLight, setText, watched } from "./dom.js";
import { evaluate } from "./parameters.js";
import { Table } from "./table.js";
import { count, counted, elapsed, size } from "./values.js";

/** @import { Account } from "./bolt.js" */
/** @import { Entries } from "./packstream.js" */
/** @typedef {Record<string, any>} View a row of SHOW VIEWS */

const MAX_ROWS = 200;
const [REFRESH_MS, RETRY_MS, SLOW_MS] = [250, 1500, 4000];
const VIEW = "SHOW VIEWS YIELD * WHERE name = $name";

/** @param {View} view */
function figuresOf(view) {
  const rows = view.rows === null ? "–" : count(view.rows);
  const entries = [view.keys === null ? ["rows", rows] : ["keys", count(view.keys)]];
  if (view.hits || view.keys !== null) entries.push(["hits", count(view.hits)]);
  if (view.keys !== null) entries.push(["misses", count(view.misses)], ["saved", elapsed(view.savedMs ?? 0)]);
  entries.push(["memory", size(view.memory)], ["upkeep", elapsed(view.timeMs)]);
  entries.push(["state", view.state], ["refresh", view.refresh], ["engine", view.engine]);
  const workers = [...(view.workerMemory?.values() ?? [])];
  if (workers.length) {
    entries.push([`on ${counted(BigInt(workers.length), "worker")}`, size(workers.reduce((a, b) => a + b))]);
  }
  return entries.map(([key, text]) => element("div", "", element("dt", "", key), element("dd", "", text)));
}

/** The key's fields, as Cypher. */
function typedKey() {
  const entries = [...byId("key").querySelectorAll("input")].map(({ name, value }) => {
    return `${quoted(name)}: ${value.trim() || "null"}`;
  });
  return entries.length > 0 ? `{${entries.join(", ")}}` : "";
}

export class ViewPage {
  #name;
  #session;
  #onCount;
  #changes;
  #diagram = new Diagram();
  /** @type {Table | undefined} */
  #table;
  /** @type {View | undefined} */
  #view;
  /** @type {Entries | null} */
  #key = null;
  #wasDropped = false;
  #state = { text: "", isLive: false };
  #serverTrouble = "";
  /** Aborted on a pause, and when the page is left. */
  #following = new AbortController();

  /**
   * @param {Account} account
   * @param {string} name
   * @param {(view: View) => void} onCount
   */
  constructor(account, name, onCount) {
    this.#onCount = onCount;
    this.#name = name;
    this.#session = new Session(account);
    this.#changes = new Changes(this.#session, name, null);
    for (const id of ["view-figures", "definition", "key-fields", "view-notice"]) byId(id).replaceChildren();
    this.#showNoRows();
    byId("key").hidden = true;
    byId("view-name").textContent = name;
    byId("network").replaceChildren(this.#diagram.root);
    byId("pause").onclick = () => (this.#following.signal.aborted ? this.#follow() : this.stop());
    byId("key").onsubmit = (event) => {
      event.preventDefault();
      this.stop();
      this.#follow(typedKey());
    };
    this.#follow();
  }

  /** A script that reads the view, and whether it is whole. Else it has a null for each value that must be filled in. */
  get reading() {
    const view = this.#view;
    if (!view?.automatic) {
      const isWhole = !view?.parameters.length || this.#key !== null;
      return { script: `CALL view.${quoted(this.#name)}(${typedKey()})`, isWhole };
    }
    const settings = view.parameters.map((/** @type {string} */ name) => `:param ${quoted(name)} => null\n`);
    return { script: settings.join("") + (view.query ?? ""), isWhole: false };
  }

  stop() {
    this.#following.abort();
    this.#session.hangUp();
    this.#setState("paused");
    byId("pause").textContent = "Resume";
  }

  /** @param {string} trouble what the sidebar's connection has noticed, or nothing */
  noteServer(trouble) {
    this.#serverTrouble = trouble;
    this.#setState(this.#state.text, this.#state.isLive);
  }

  /** @type {(text: string, isLive?: boolean) => void} */
  #setState(text, isLive = false) {
    this.#state = { text, isLive };
    const trouble = this.#following.signal.aborted ? "" : this.#serverTrouble;
    setLight(byId("view-state"), trouble || text, isLive && !trouble);
    byId("rows").classList.toggle("stale", Boolean(trouble) || !isLive);
  }

  /** @param {string} [newKey] a Cypher map */
  async #follow(newKey) {
    const { signal } = (this.#following = new AbortController());
    this.#setState("connecting");
    byId("pause").textContent = "Pause";
    if (newKey) await this.#chooseKey(newKey);
    while (!signal.aborted) {
      try {
        const waitMs = await watched(this.#refresh(), SLOW_MS, () => this.#setState("waiting for the view"));
        await rest(waitMs);
      } catch (error) {
        if (signal.aborted) return;
        // It has just been dropped, which the next round shows.
        if (hasCode(error, "ViewNotFound")) this.#showNoRows("dropped");
        else if (!(error instanceof Failure)) this.#setState("offline");
        else this.#showNoRows(hasCode(error, "ViewRebuilding") ? "rebuilding" : "failing", error.message);
        await rest(RETRY_MS);
      }
    }
  }

  /** @param {string} text */
  async #chooseKey(text) {
    this.#key = null;
    setText(byId("key-failure"), "");
    try {
      this.#key = await evaluate(this.#session, text);
    } catch (error) {
      if (!this.#following.signal.aborted) setText(byId("key-failure"), /** @type {Error} */ (error).message);
    }
    this.#changes = new Changes(this.#session, this.#name, this.#key);
    this.#table = undefined;
  }

  /** Brings the page up to date, and returns how long to wait before the next time. */
  async #refresh() {
    const view = await this.#readView();
    if (!view) {
      this.#showAbsence();
    } else if (view.automatic) {
      this.#showAdvice(
        "automatic",
        "The server made this view for a query that keeps coming. Run that query to read it.",
      );
    } else if (view.parameters.length > 0 && !this.#key) {
      this.#showAdvice("read by key", "This view has rows for each key. Give one to follow its rows.");
    } else if (view.state === "filling" || view.state === "rebuilding") {
      this.#showNoRows(view.state, view.error ?? "The view has no rows until it is filled");
    } else {
      return this.#refreshRows(view);
    }
    return RETRY_MS;
  }

  /** @param {View} view */
  async #refreshRows(view) {
    const version = await this.#changes.advance(view.columns).catch((error) => {
      // A view that follows every instant of the clock has rows, but no feed.
      if (!hasCode(error, "SemanticError")) throw error;
      this.#changes.explainEmptiness(error.message);
      return undefined;
    });
    // The view may have changed or gone during that wait.
    const current = await this.#readView();
    if (current?.createStatement !== view.createStatement) return 0;
    const started = performance.now();
    const read = `CALL view.${quoted(this.#name)}(${this.#key ? "$key" : ""})`;
    const { columns, rows, isCut } = await this.#session.run(read, { key: this.#key }, { maxRows: MAX_ROWS });
    if (!this.#table || JSON.stringify(columns) !== JSON.stringify(this.#table.columns)) {
      this.#table = new Table(columns);
      byId("rows").replaceChildren(this.#table.root);
    }
    this.#table.show(rows);
    setText(byId("rows-note"), isCut ? `the first ${MAX_ROWS}` : "");
    setText(byId("view-failure"), "");
    if (version === undefined) {
      this.#setState(`read at ${new Date().toLocaleTimeString()}`, true);
      // Such a read may run the whole query, which must not keep the server busy.
      return Math.max(RETRY_MS, 4 * (performance.now() - started));
    }
    this.#setState(`live at commit ${count(version)}`, true);
    return REFRESH_MS;
  }

  #showNoRows(state = "", failure = "") {
    this.#setState(state);
    setText(byId("view-failure"), failure);
    for (const id of ["rows", "rows-note"]) byId(id).replaceChildren();
    this.#table = undefined;
  }

  /** @type {(state: string, advice: string) => void} */
  #showAdvice(state, advice) {
    if (byId("rows").textContent !== advice) {
      this.#showNoRows();
      byId("rows").append(element("p", "", advice));
    }
    this.#setState(state, true);
  }

  #showAbsence() {
    if (this.#wasDropped) return this.#showNoRows("dropped");
    this.#showNoRows("not found", `There is no view named ${this.#name}`);
  }

  /** @param {string} event stays for as long as the page is open */
  #announce(event) {
    const text = `This view was ${event} at ${new Date().toLocaleTimeString()}`;
    setText(byId("view-notice"), text);
    this.#changes.mark(text);
  }

  /** @returns {Promise<View | undefined>} */
  async #readView() {
    const [[view], before] = [await this.#session.records(VIEW, { name: this.#name }), this.#view];
    this.#view = view;
    if (before && !view) {
      this.#wasDropped = true;
      this.#announce("dropped or renamed");
      byId("key").hidden = true;
      byId("view-figures").replaceChildren();
      this.#diagram.show([]);
    }
    if (!view) return;
    if (!before || before.createStatement !== view.createStatement) {
      this.#showDefinition(view, before);
      if (before || this.#wasDropped) this.#announce(before ? "replaced" : "created again");
    }
    this.#onCount(view);
    byId("view-figures").replaceChildren(...figuresOf(view));
    if (!view.automatic) await this.#showOperators();
    return view;
  }

  /** @type {(view: View, before?: View) => void} */
  #showDefinition({ query, parameters, automatic }, before) {
    byId("definition").replaceChildren(...coloured(dedented(query ?? "")));
    if (before && JSON.stringify(parameters) === JSON.stringify(before.parameters)) return;
    this.#key = null;
    this.#changes = new Changes(this.#session, this.#name, null);
    const fields = (automatic ? [] : parameters).map((/** @type {string} */ name) => {
      const input = Object.assign(element("input"), { name, placeholder: "'text', 7, …", required: true });
      Object.assign(input, { autocapitalize: "off", spellcheck: false });
      return element("label", "", element("code", "", `$${quoted(name)}`), input);
    });
    byId("key-fields").replaceChildren(...fields);
    byId("key-failure").replaceChildren();
    byId("key").hidden = fields.length === 0;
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
