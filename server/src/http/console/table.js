// A table of values. Shown again, it keeps the rows that stay, and marks what is new.

import { element, flash, setChildren } from "./dom.js";
import { literal, shown } from "./values.js";

/** @import { Value } from "./packstream.js" */

const MAX_CELL_LENGTH = 5000;

/** @param {Value} value */
const isNumber = (value) => typeof value === "bigint" || typeof value === "number";

/** @param {Value} value */
function cell(value) {
  const text = shown(value, MAX_CELL_LENGTH);
  const isProse = typeof value === "string" && !value.includes("\n");
  const kind = value === null ? "null" : isNumber(value) ? "numeric" : isProse ? "" : "code";
  return element("td", text.length > 40 ? `${kind} long` : kind, text);
}

export class Table {
  #headings;
  #body = element("tbody");
  #emptiness = element("p", "empty", "No rows");
  /** @type {Map<string, HTMLElement[]> | undefined} */
  #lines;

  /** @param {string[]} columns */
  constructor(columns) {
    this.columns = columns;
    this.#headings = columns.map((column) => element("th", "", column));
    const head = element("thead", "", element("tr"));
    this.#headings.forEach((heading) => head.rows[0].append(heading));
    this.root = element("div", "", element("table", "", head, this.#body), this.#emptiness);
  }

  /** @param {Value[][]} rows */
  show(rows) {
    const [old, lines] = [this.#lines, new Map()];
    const children = rows.map((row) => {
      const key = literal(row);
      let line = old?.get(key)?.shift();
      if (!line) {
        line = element("tr");
        for (const value of row) line.append(cell(value));
        if (old) flash(line);
      }
      lines.set(key, [...(lines.get(key) ?? []), line]);
      return line;
    });
    this.#lines = lines;
    setChildren(this.#body, children);
    this.#headings.forEach((heading, at) =>
      heading.classList.toggle(
        "numeric",
        rows.some((row) => isNumber(row[at])),
      ),
    );
    this.#emptiness.hidden = rows.length > 0;
    return this;
  }
}
