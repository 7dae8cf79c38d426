// The list of a view's latest changes. Its cursor outlasts a pause and an outage, and a line marks what is left out.

import { Failure } from "./bolt.js";
import { byId, element, flash } from "./dom.js";
import { count, shown } from "./values.js";

/** @import { Session } from "./bolt.js" */
/** @import { Entries } from "./packstream.js" */

const MAX_CHANGES = 50;
const START = "CALL views.changes($name, null, 0, $key) YIELD version, diff WHERE diff = 0 RETURN version";
const WAIT = `CALL views.changes($name, $since, 1000, $key) YIELD version
  RETURN max(version) AS until, count(*) - 1 AS total`;
const LATEST = `CALL views.changes($name, $since, 0, $key) YIELD version, diff, row
  WHERE diff <> 0 AND version <= $until RETURN version, diff, row SKIP $skipped LIMIT ${MAX_CHANGES}`;

/**
 * @param {Record<string, any>} change
 * @param {string[]} columns in the view's order, which a map does not keep
 */
function lineOf({ version, diff, row }, columns) {
  const names = new Set([...columns.filter((column) => row.has(column)), ...row.keys()]);
  const values = [...names].map((title) => Object.assign(element("span", "", shown(row.get(title), 200)), { title }));
  const sign = element("b", "", diff > 0n ? `+${diff}` : `−${-diff}`);
  const parts = [element("small", "", count(version)), sign, element("div", "", ...values)];
  return element("li", diff > 0n ? "added" : "removed", ...parts);
}

export class Changes {
  /** @type {bigint | undefined} */
  #since;
  #session;
  #feed;

  /**
   * @param {Session} session
   * @param {string} name
   * @param {Entries | null} key
   */
  constructor(session, name, key) {
    this.#session = session;
    this.#feed = { name, key };
    byId("changes").replaceChildren();
    this.explainEmptiness("");
  }

  /** @param {string} text */
  explainEmptiness(text) {
    byId("changes").dataset.empty = text;
  }

  /** @param {string} text */
  mark(text) {
    byId("changes").prepend(element("li", "gap", text));
  }

  /**
   * Waits a moment for commits, lists their changes, and returns the last commit.
   * @param {string[]} columns
   * @returns {Promise<bigint>}
   */
  async advance(columns) {
    if (this.#since === undefined) {
      this.#since = await this.#start();
      this.explainEmptiness(`None since commit ${count(this.#since)}`);
      return this.#since;
    }
    try {
      this.#since = await this.#listAfter(this.#since, columns);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      // If the view itself fails, so does this, and the cursor stays for later.
      this.#since = await this.#start();
      this.mark(`Changes up to commit ${count(this.#since)} are missing. ${error.message}`);
    }
    return this.#since;
  }

  /** @returns {Promise<bigint>} */
  async #start() {
    return (await this.#session.records(START, this.#feed))[0].version;
  }

  /** @type {(since: bigint, columns: string[]) => Promise<bigint>} */
  async #listAfter(since, columns) {
    const [{ until, total }] = await this.#session.records(WAIT, { ...this.#feed, since });
    if (total === 0n) return until;
    const skipped = BigInt(Math.max(0, Number(total) - MAX_CHANGES));
    const changes = await this.#session.records(LATEST, { ...this.#feed, since, until, skipped });
    const list = byId("changes");
    for (const change of changes) flash(list.insertBefore(lineOf(change, columns), list.firstChild));
    if (skipped > 0n || list.children.length > MAX_CHANGES) {
      while (list.children.length > MAX_CHANGES) list.lastElementChild?.remove();
      list.append(element("li", "gap", "Earlier changes left out"));
    }
    return until;
  }
}
