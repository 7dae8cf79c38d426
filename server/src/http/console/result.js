// The panel under the editor: a statement, and its result as a graph, a table or a plan.

import { coloured } from "./cypher.js";
import { Diagram } from "./diagram.js";
import { button, byId, element } from "./dom.js";
import { download } from "./download.js";
import { Graph } from "./graph.js";
import { Table } from "./table.js";
import { count, counted, elementsIn, shown } from "./values.js";

/** @import { Result } from "./bolt.js" */
/** @import { Operator } from "./diagram.js" */
/** @import { Source } from "./inspector.js" */
/** @import { Entries } from "./packstream.js" */

const MAX_NOTICES = 20;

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
export function describe({ columns, rows, isCut, summary }) {
  const changes = [...(summary.get("stats") ?? [])].filter(([, number]) => typeof number === "bigint");
  const parts = changes.map(([name, number]) => `${name.replace("-", " ")}: ${count(number)}`);
  if (columns.length > 0) parts.unshift(`${isCut ? "the first " : ""}${counted(rows.length, "row")}`);
  return parts;
}

/** @param {[string, () => HTMLElement][]} tabs each is drawn when it is first chosen */
function offer(tabs) {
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

/** Each run has one, so that nothing of an earlier run stays under its text. */
export class ResultPanel {
  /** @type {Table | undefined} */
  #stream;

  constructor() {
    for (const id of ["tabs", "downloads", "notices", "result"]) byId(id).replaceChildren();
    this.summarize(["Running…"]);
  }

  /** @param {string} statement */
  head(statement) {
    byId("asked").replaceChildren(...coloured(shown(statement.replace(/\s*\n\s*/g, " "), 400)));
  }

  /** @param {string[]} parts */
  summarize(parts) {
    byId("summary").textContent = parts.join(" · ");
  }

  /** @param {HTMLElement} notice */
  notify(notice) {
    const { length } = byId("notices").children;
    if (length < MAX_NOTICES) byId("notices").append(notice);
    if (length === MAX_NOTICES) byId("notices").append(element("p", "notice", "More notifications are not shown"));
  }

  /** @param {Result} result */
  showSoFar({ columns, rows }) {
    if (!this.#stream) offer([["Table", () => (this.#stream = new Table(columns)).root]]);
    this.#stream?.show(rows);
  }

  /** @param {HTMLElement} message goes above the rows that have come */
  fail(message) {
    if (this.#stream) byId("result").prepend(message);
    else offer([["Message", () => message]]);
  }

  /**
   * @param {Result | undefined} result none after a command
   * @param {Source} [source] has more of the result's graph
   */
  show(result, source) {
    /** @type {[string, () => HTMLElement][]} */
    const tabs = [];
    if (result) {
      const { columns, rows, summary } = result;
      const [{ nodes, relationships }, plan] = [elementsIn(rows), summary.get("plan") ?? summary.get("profile")];
      if (plan) tabs.push(["Plan", () => new Diagram().show(flatten(plan)).root]);
      if (nodes.size + relationships.size > 0) tabs.push(["Graph", () => new Graph(rows, source).root]);
      if (columns.length > 0) tabs.push(["Table", () => new Table(columns).show(rows).root]);
      if (rows.length > 0) this.#offerDownloads(result);
    }
    offer(tabs.length > 0 ? tabs : [["Message", () => element("p", "empty", "Done")]]);
  }

  /** @param {Result} result */
  #offerDownloads(result) {
    for (const format of /** @type {const} */ (["csv", "json"])) {
      const name = format.toUpperCase();
      const link = button("quiet", `↓ ${name}`, () => download(result, format));
      link.title =
        link.ariaLabel = `Download ${result.isCut ? `the first ${count(result.rows.length)} rows ` : ""}as ${name}`;
      byId("downloads").append(link);
    }
  }
}
