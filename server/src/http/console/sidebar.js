// The views, labels and relationship types, and who is logged in. They are read again every few seconds, and none of
// those reads waits for anything, so a late answer means that the server does not respond.

import { Failure, hasCode } from "./bolt.js";
import { quoted } from "./cypher.js";
import { button, byId, colourClass, element, flash, rest, setChildren, setLight, setText, watched } from "./dom.js";
import { count, counted, elapsed } from "./values.js";

/** @import { Session } from "./bolt.js" */

const [REFRESH_MS, SILENCE_MS] = [2000, 3000];
/** How many more items a list shows at a time. */
const PAGE = 200n;
const VIEWS_WITHOUT_FILTER = 15;
const VIEWS = `SHOW VIEWS YIELD name, rows, state, error, refresh, keys, hits, misses, savedMs, automatic
  WHERE toLower(name) CONTAINS toLower($filter) RETURN * LIMIT $views`;
const VIEW_COUNT = "SHOW VIEWS YIELD name WHERE toLower(name) CONTAINS toLower($filter) RETURN count(*) AS total";
const CONTENTS = `CALL () { MATCH (n) RETURN count(n) AS nodes }
  CALL () { MATCH ()-[r]->() RETURN count(r) AS relationships }
  CALL () { CALL db.labels() YIELD label RETURN collect(label)[..$labels] AS labels, count(*) AS allLabels }
  CALL () { CALL db.relationshipTypes() YIELD relationshipType
    RETURN collect(relationshipType)[..$types] AS types, count(*) AS allTypes }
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

/** @type {(id: string, missing: number) => void} */
function offerMore(id, missing) {
  setText(byId(`more-${id}`), `${count(missing)} more`);
  byId(`more-${id}`).hidden = missing === 0;
}

/** @param {Record<string, any>} [account] none where the server asks for no login */
function showAccount(account) {
  setText(byId("user"), account?.user ?? "No login");
  setText(byId("roles"), account ? account.roles.join(", ") || "no role" : "admin");
}

/** @type {(entry: Element, view: Record<string, any>) => void} */
function setCount({ children: [, badge, usage] }, view) {
  const text = badgeOf(view);
  if (badge.textContent && badge.textContent !== text) flash(badge);
  setText(badge, text);
  setText(usage, usageOf(view));
}

/** @param {Record<string, any>} view */
function badgeOf({ rows, state, error, refresh, keys }) {
  if (state !== "ready") return state;
  if (error !== null) return "failing";
  if (refresh === "on read") return refresh;
  return keys === null ? count(rows) : counted(keys, "key");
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
  /** How many items each list may show. */
  #lengths = { views: PAGE, labels: PAGE / 2n, types: PAGE / 2n };
  /** Why the server's answers cannot be had, or nothing. */
  trouble = "";
  onTrouble = () => {};

  /**
   * @param {Session} session
   * @param {(query: string) => void} onQuery
   */
  constructor(session, onQuery) {
    this.#session = session;
    this.#onQuery = onQuery;
    this.#filter.oninput = () => this.refresh();
    for (const id of /** @type {const} */ (["views", "labels", "types"])) {
      byId(`more-${id}`).onclick = () => {
        this.#lengths[id] += PAGE;
        this.refresh();
      };
    }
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
    try {
      await watched(this.#read(), SILENCE_MS, () => this.#setTrouble("not responding"));
      this.#setTrouble("");
      setText(byId("sidebar-failure"), "");
    } catch (error) {
      // The password has changed, or the user is gone.
      if (hasCode(error, "Unauthorized", "AuthorizationExpired")) location.reload();
      this.#setTrouble(error instanceof Failure ? "" : "offline");
      setText(byId("sidebar-failure"), error instanceof Failure ? error.message : "");
    }
  }

  async #read() {
    const [account] = await this.#session.records("SHOW CURRENT USER");
    showAccount(byId("log-out").hidden ? undefined : account);
    const wanted = { ...this.#lengths, filter: this.#filter.value };
    this.#showViews(
      await this.#session.records(VIEWS, wanted),
      (await this.#session.records(VIEW_COUNT, wanted))[0].total,
    );
    this.#showContents((await this.#session.records(CONTENTS, this.#lengths))[0]);
  }

  /** @param {string} trouble */
  #setTrouble(trouble) {
    setLight(byId("link-state"), trouble || location.host, !trouble);
    this.trouble = trouble;
    this.onTrouble();
  }

  /** @type {(views: Record<string, any>[], total: bigint) => void} */
  #showViews(views, total) {
    /** @param {string} name */
    const link = (name) => {
      const entry = element("a", "entry", element("span", "", name), element("small"), element("small", "usage"));
      return Object.assign(entry, { href: addressOf(name) });
    };
    const names = views.map((view) => view.name);
    list("views", names, link).forEach((entry, at) => setCount(entry, views[at]));
    offerMore("views", Math.max(0, Number(total) - views.length));
    this.#filter.hidden = views.length <= VIEWS_WITHOUT_FILTER && !this.#filter.value;
    this.mark(this.#current);
  }

  /** @param {Record<string, any>} contents */
  #showContents({ nodes, relationships, labels, allLabels, types, allTypes }) {
    offerMore("labels", Number(allLabels) - labels.length);
    offerMore("types", Number(allTypes) - types.length);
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
