// As much of Cypher's spelling as colouring and splitting a script need. The server does the parsing.

import { element } from "./dom.js";

/** @typedef {{script: string, start: number, text: string}} Statement `text` is at `start` in `script` */

const KEYWORDS = new Set(
  `ADDED ALL AND ANY AS ASC ASCENDING BY CALL CASE CONSTRAINT CONSTRAINTS CONTAINS CREATE CSV DELETE DESC DESCENDING
  DETACH DISTINCT DO DROP ELSE EMPTY END ENDS EXISTS EXPLAIN FALSE FINISH FOR FOREACH FROM HEADERS IF IN INDEX INDEXES
  INSERT IS LIMIT LOAD MATCH MATERIALIZED MERGE NOT NULL OF OFFSET ON OPTIONAL OPTIONS OR ORDER PROFILE REMOVE REMOVED
  REPLACE REQUIRE RETURN SET SHORTEST SHOW SKIP STARTS TERMINATE THEN TRANSACTIONS TRIGGER TRIGGERS TRUE UNION UNIQUE
  UNWIND USE VIEW VIEWS WHEN WHERE WITH XOR YIELD`.split(/\s+/),
);
const WRITING_WORD = /^(ALTER|CALL|CREATE|DELETE|DROP|GRANT|INSERT|MERGE|REMOVE|RENAME|REVOKE|SET)$/i;
const TOKEN = new RegExp(
  [
    /(?<comment>\/\/.*|\/\*[^]*?(?:\*\/|$))/,
    /(?<string>'(?:[^'\\]|\\[^])*'?|"(?:[^"\\]|\\[^])*"?)/,
    /(?<number>\d+(?:\.\d+)?\w*|\$\w+)/,
    /(?<label>:[\p{L}_][\p{L}\p{N}_]*)/u,
    /`[^`]*`?|\.?[\p{L}_][\p{L}\p{N}_]*|\s+|[^]/u,
  ]
    .map((part) => part.source)
    .join("|"),
  "gu",
);
const MAX_COLOURED_LENGTH = 20_000;

/** @param {string} text */
function* tokens(text) {
  for (const { 0: token, index, groups = {} } of text.matchAll(TOKEN)) {
    const kind = KEYWORDS.has(token.toUpperCase()) ? "keyword" : Object.keys(groups).find((name) => groups[name]);
    yield { token, kind, index };
  }
}

/** @param {string} text */
export function coloured(text) {
  if (text.length > MAX_COLOURED_LENGTH) return [text];
  return Array.from(tokens(text), ({ token, kind }) => (kind ? element("span", kind, token) : token));
}

/**
 * The text in colour, with a mark on the token that starts at `index`.
 * @param {string} text
 * @param {number} index
 */
export function marked(text, index) {
  const token = tokens(text.slice(index)).next().value?.token.split("\n")[0].trim() ?? "";
  const after = text.slice(index + token.length);
  return [...coloured(text.slice(0, index)), element("mark", "", token), ...coloured(after)];
}

/**
 * A statement ends at a semicolon. A command, such as `:param`, also ends with its line, unless a bracket is open.
 * @param {string} script
 * @returns {Statement[]}
 */
export function statements(script) {
  /** @type {Statement[]} */
  const found = [];
  let [start, depth] = [-1, 0];
  /** @param {number} end */
  const finish = (end) => {
    if (start >= 0) found.push({ script, start, text: script.slice(start, end).trimEnd() });
    [start, depth] = [-1, 0];
  };
  for (const { token, kind, index } of tokens(script)) {
    const isBlank = token.trim() === "";
    if (token === ";" || (isBlank && token.includes("\n") && script[start] === ":" && depth <= 0)) finish(index);
    // Neo4j Browser needs `:auto` before CALL {} IN TRANSACTIONS. Here every statement is its own transaction.
    else if (start < 0 && !isBlank && kind !== "comment" && token !== ":auto") start = index;
    else if (/^[([{]$/.test(token)) depth++;
    else if (/^[)\]}]$/.test(token)) depth--;
  }
  finish(script.length);
  return found;
}

/**
 * False only for a statement that surely reads.
 * @param {string} statement
 */
export function mayWrite(statement) {
  return [...tokens(statement)].some(({ token }) => WRITING_WORD.test(token));
}

/**
 * A name as a query must spell it.
 * @param {string} name
 */
export function quoted(name) {
  return /^[A-Za-z_]\w*$/.test(name) ? name : `\`${name.replaceAll("`", "``")}\``;
}

/**
 * Takes off the indentation that the later lines share, which the first has lost.
 * @param {string} text
 */
export function dedented(text) {
  const [first, ...rest] = text.split("\n");
  const indent = rest.reduce((least, line) => (line.trim() ? Math.min(least, line.search(/\S/)) : least), Infinity);
  return [first, ...rest.map((line) => line.slice(indent))].join("\n");
}
