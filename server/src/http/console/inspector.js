// The panel beside a graph: an element's properties, and how many of a node's relationships are drawn.

import { button, element } from "./dom.js";
import { count, counted, literal, shown } from "./values.js";

/** @import { Session } from "./bolt.js" */
/** @import { Entries } from "./packstream.js" */
/** @typedef {{session: Session, ask: (query: string) => void}} Source the stored graph */
/**
 * @typedef {object} Neighbourhood
 * @property {string} elementId
 * @property {number} drawn
 * @property {number} total
 * @property {() => void} [drawMore] none if the drawing is full
 */

export class Inspector {
  root = element("aside", "inspector panel scrolling");
  #footer = element("div");

  clear() {
    this.root.replaceChildren();
  }

  /**
   * @param {string[]} names
   * @param {{id: bigint, properties: Entries}} subject
   * @param {() => void} [expand]
   */
  show(names, { id, properties }, expand) {
    const list = element("dl");
    for (const [key, value] of properties) list.append(element("dt", "", key), element("dd", "", shown(value, 1000)));
    this.#footer.replaceChildren(...(expand ? [button("", "Draw its relationships", expand)] : []));
    const heading = element("h3", "", names.join(", "), element("span", "", `id ${id}`));
    this.root.replaceChildren(heading, list, this.#footer);
  }

  /** @param {string} message */
  fail(message) {
    this.#footer.replaceChildren(element("p", "failure", message));
    this.root.append(this.#footer);
  }

  /**
   * @param {Neighbourhood} neighbourhood
   * @param {Source} source
   */
  showNeighbourhood({ elementId, drawn, total, drawMore }, source) {
    const all = counted(total, "relationship");
    if (drawn >= total) return this.#footer.replaceChildren(element("p", "", total ? `${all}, all drawn` : all));
    const query = `MATCH (n)-[r]-(other) WHERE elementId(n) = ${literal(elementId)} RETURN r, other`;
    this.#footer.replaceChildren(
      element("p", "", `${count(drawn)} of ${all} drawn${drawMore ? "" : ". The drawing is full"}`),
      ...(drawMore ? [button("", "Draw more", drawMore)] : []),
      button("", "Query them", () => source.ask(query)),
    );
  }
}
