// The views, labels and relationship types, read again every few seconds.

import { Failure } from "./bolt.js";
import { quoted } from "./cypher.js";
import { button, byId, colourClass, element, flash, rest, setChildren, setText } from "./dom.js";
import { count, counted, elapsed } from "./values.js";

/** @import { Session } from "./bolt.js" */

const REFRESH_MS = 2000;
const VIEWS_WITHOUT_FILTER = 15;
const VIEWS = `SHOW VIEWS YIELD name, rows, state, keys, hits, misses, savedMs, automatic
  WHERE toLower(name) CONTAINS toLower($filter) RETURN * LIMIT 200`;
const CONTENTS = `CALL () { MATCH (n) RETURN count(n) AS nodes }
  CALL () { MATCH ()-[r]->() RETURN count(r) AS relationships }
  CALL () { CALL db.labels() YIELD label RETURN collect(label)[..100] AS labels }
  CALL () { CALL db.relationshipTypes() YIELD relationshipType RETURN collect(relationshipType)[..100] AS types }
  RETURN *`;

/** @param {string} name */
export const addressOf = (name) => `#${new URLSearchParams({ view: name })}`;

/**
 * Makes a list show `names`, and keeps the items that it has for them.
 * @param {string} id
 * @param {string[]} names
 * @param {(name: string) => HTMLElement} make
 */
function list(id, names, make) {
  const present = new Map([...byId(id).children].map((item) => [item.getAttribute("title"), item]));
  const items = names.map((name) => present.get(name) ?? Object.assign(make(name), { title: name }));
  setChildren(byId(id), items);
  return items;
}

/** @type {(entry: Element, view: Record<string, any>) => void} */
function setCount({ children: [, badge, usage] }, view) {
  const text = badgeOf(view);
  if (badge.textContent && badge.textContent !== text) flash(badge);
  setText(badge, text);
  setText(usage, usageOf(view));
}

/** @param {Record<string, any>} view */
function badgeOf({ rows, state, keys }) {
  if (keys !== null) return counted(keys, "key");
  if (state !== "ready") return state;
  return rows === null ? "failing" : count(rows);
}

/** @param {Record<string, any>} view */
function usageOf({ hits, misses, savedMs, automatic }) {
  const parts = automatic ? ["automatic"] : [];
  if (hits || misses) parts.push(counted(hits ?? 0n, "hit"));
  if (misses) parts.push(`${count(misses)} ${misses === 1n ? "miss" : "misses"}`);
  if (savedMs) parts.push(`${elapsed(savedMs)} saved`);
  return parts.join(" · ");
}

export class Sidebar {
  #session;
  #onQuery;
  #filter = /** @type {HTMLInputElement} */ (byId("view-filter"));
  #current = "";

  /**
   * @param {Session} session
   * @param {(query: string) => void} onQuery
   */
  constructor(session, onQuery) {
    this.#session = session;
    this.#onQuery = onQuery;
    this.#filter.oninput = () => this.refresh();
  }

  async keepFresh() {
    for (;;) {
      await this.refresh();
      await rest(REFRESH_MS);
    }
  }

  /** @param {string} address */
  mark(address) {
    this.#current = address;
    for (const link of document.querySelectorAll("nav .entry")) {
      link.ariaCurrent = link.getAttribute("href") === address ? "page" : null;
    }
  }

  /** @param {Record<string, any>} view the open one, whose page learns of its rows sooner */
  showCount(view) {
    for (const entry of document.querySelectorAll("#views [aria-current]")) setCount(entry, view);
  }

  async refresh() {
    let isConnected = true;
    try {
      this.#showViews(await this.#session.records(VIEWS, { filter: this.#filter.value }));
      this.#showContents((await this.#session.records(CONTENTS))[0]);
    } catch (error) {
      // The server has come back with another password.
      if (error instanceof Failure && error.code.endsWith(".Unauthorized")) location.reload();
      isConnected = false;
    }
    setText(byId("link-state"), isConnected ? location.host : "offline");
    byId("link-state").classList.toggle("on", isConnected);
  }

  /** @param {Record<string, any>[]} views */
  #showViews(views) {
    /** @param {string} name */
    const link = (name) => {
      const entry = element("a", "entry", element("span", "", name), element("small"), element("small", "usage"));
      return Object.assign(entry, { href: addressOf(name) });
    };
    const names = views.map((view) => view.name);
    list("views", names, link).forEach((entry, at) => setCount(entry, views[at]));
    this.#filter.hidden = views.length <= VIEWS_WITHOUT_FILTER && !this.#filter.value;
    this.mark(this.#current);
  }

  /** @param {Record<string, any>} contents */
  #showContents({ nodes, relationships, labels, types }) {
    setText(byId("node-count"), count(nodes));
    setText(byId("relationship-count"), count(relationships));
    list("labels", labels, (label) =>
      button(`chip ${colourClass(label)}`, label, () => this.#onQuery(`MATCH (n:${quoted(label)}) RETURN n LIMIT 25`)),
    );
    list("types", types, (type) =>
      button("chip", type, () => this.#onQuery(`MATCH p = ()-[:${quoted(type)}]->() RETURN p LIMIT 25`)),
    );
  }
}
