// The editor, and the result of its last statement as a graph, a table or a plan.

import { Failure, Session } from "./bolt.js";
import { coloured, statements } from "./cypher.js";
import { Diagram } from "./diagram.js";
import { button, byId, element } from "./dom.js";
import { Editor } from "./editor.js";
import { Graph } from "./graph.js";
import { Table } from "./table.js";
import { count, counted, elapsed, elementsIn } from "./values.js";

/** @import { Account, Result } from "./bolt.js" */
/** @import { Operator } from "./diagram.js" */
/** @import { Entries } from "./packstream.js" */

const MAX_ROWS = 1000;
const NEIGHBOURS = "MATCH p = (n)--() WHERE id(n) = $id RETURN p LIMIT 50";
const EXAMPLES = [
  "MATCH p = ()-->() RETURN p LIMIT 25",
  "CREATE VIEW sizes AS MATCH (n) RETURN labels(n) AS labels, count(*) AS nodes",
  "SHOW VIEWS",
];

/**
 * @param {Entries} plan
 * @param {Operator[]} operators gets the plan's operators, inputs first
 */
function flatten(plan, operators = []) {
  const inputs = plan.get("children").map((/** @type {Entries} */ child) => flatten(child, operators).length - 1);
  const [details, estimate, rows] = ["Details", "EstimatedRows", "Rows"].map((key) => plan.get("args").get(key));
  const note = estimate === undefined ? "" : `about ${counted(Math.round(estimate), "row")}`;
  const figures = [rows === undefined ? note : counted(rows, "row")];
  operators.push({ name: plan.get("operatorType"), details, inputs, figures, note, flow: "" });
  return operators;
}

/** @param {Result} result */
function describe({ columns, rows, isCut, summary }) {
  const changes = [...(summary.get("stats") ?? [])].filter(([, number]) => typeof number === "bigint");
  const parts = changes.map(([name, number]) => `${name.replace("-", " ")}: ${count(number)}`);
  if (columns.length > 0) parts.unshift(`${isCut ? "the first " : ""}${counted(rows.length, "row")}`);
  return parts;
}

export class QueryPage {
  editor = new Editor(() => this.run());
  #session;
  #onDone;
  #isRunning = false;

  /**
   * @param {Account} account
   * @param {() => void} onDone
   */
  constructor(account, onDone) {
    this.#session = new Session(account);
    this.#onDone = onDone;
    byId("run").onclick = () => this.run();
    byId("stop").onclick = () => this.#session.stop();
    for (const text of EXAMPLES) {
      byId("examples").append(button("", element("code", "", ...coloured(text)), () => this.editor.show(text)));
    }
  }

  async run() {
    const script = this.#isRunning ? [] : statements(this.editor.submit());
    if (script.length === 0) return;
    const started = performance.now();
    this.#setRunning(true);
    let done = 0;
    /** @type {Table | undefined} */
    let stream;
    /** @param {Result} result */
    const showSoFar = ({ columns, rows }) => {
      if (!stream) this.#offer([["Table", () => (stream = new Table(columns)).root]]);
      stream?.show(rows);
    };
    try {
      for (; done < script.length - 1; done++) await this.#session.run(script[done], {}, 0);
      const result = await this.#session.run(script[done], {}, MAX_ROWS, showSoFar);
      const parts = [...(done > 0 ? [`last of ${script.length} statements`] : []), ...describe(result)];
      byId("summary").textContent = [...parts, elapsed(performance.now() - started)].join(" · ");
      this.#show(result);
    } catch (error) {
      byId("summary").textContent = script.length > 1 ? `${done} of ${script.length} statements done` : "";
      this.#fail(/** @type {Error} */ (error), stream);
    }
    this.#setRunning(false);
    this.#onDone();
  }

  /** @param {boolean} isRunning */
  #setRunning(isRunning) {
    this.#isRunning = isRunning;
    byId("stop").hidden = !isRunning;
    byId("run").toggleAttribute("disabled", isRunning);
    byId("result").ariaBusy = String(isRunning);
    if (isRunning) byId("summary").textContent = "Running…";
  }

  /**
   * @param {Error} error
   * @param {Table} [stream] the rows that came before
   */
  #fail(error, stream) {
    const code = error instanceof Failure ? [element("strong", "", error.code), "\n"] : [];
    const message = element("p", "failure", ...code, error.message);
    message.role = "alert";
    if (stream) byId("result").prepend(message);
    else this.#offer([["Message", () => message]]);
  }

  /** @param {Result} result */
  #show({ columns, rows, summary }) {
    const [{ nodes, relationships }, plan] = [elementsIn(rows), summary.get("plan") ?? summary.get("profile")];
    /** @param {bigint} id */
    const neighboursOf = async (id) => (await this.#session.run(NEIGHBOURS, { id })).rows;
    /** @type {[string, () => HTMLElement][]} */
    const tabs = [];
    if (plan) tabs.push(["Plan", () => new Diagram().show(flatten(plan)).root]);
    if (nodes.size + relationships.size > 0) tabs.push(["Graph", () => new Graph(neighboursOf).add(rows).root]);
    if (columns.length > 0) tabs.push(["Table", () => new Table(columns).show(rows).root]);
    this.#offer(tabs.length > 0 ? tabs : [["Message", () => element("p", "empty", "Done")]]);
  }

  /** @param {[string, () => HTMLElement][]} tabs each is drawn when it is first chosen */
  #offer(tabs) {
    const buttons = tabs.map(([name, draw]) => {
      /** @type {HTMLElement | undefined} */
      let content;
      const tab = button("quiet", name, () => {
        for (const other of buttons) other.ariaSelected = String(other === tab);
        byId("result").replaceChildren((content ??= draw()));
        byId("result").scrollTo(0, 0);
      });
      tab.role = "tab";
      return tab;
    });
    byId("tabs").replaceChildren(...buttons);
    buttons[0].click();
  }
}
