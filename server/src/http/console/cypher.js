// As much of Cypher's spelling as colouring and splitting a script need. The server does the parsing.

import { element } from "./dom.js";

const KEYWORDS = new Set(
  `ADDED ALL AND ANY AS ASC ASCENDING BY CALL CASE CONSTRAINT CONSTRAINTS CONTAINS CREATE CSV DELETE DESC DESCENDING
  DETACH DISTINCT DO DROP ELSE EMPTY END ENDS EXISTS EXPLAIN FALSE FINISH FOR FOREACH FROM HEADERS IF IN INDEX INDEXES
  INSERT IS LIMIT LOAD MATCH MATERIALIZED MERGE NOT NULL OF OFFSET ON OPTIONAL OPTIONS OR ORDER PROFILE REMOVE REMOVED
  REPLACE REQUIRE RETURN SET SHORTEST SHOW SKIP STARTS TERMINATE THEN TRANSACTIONS TRIGGER TRIGGERS TRUE UNION UNIQUE
  UNWIND USE VIEW VIEWS WHEN WHERE WITH XOR YIELD`.split(/\s+/),
);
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
  for (const { 0: token, groups = {} } of text.matchAll(TOKEN)) {
    const kind = KEYWORDS.has(token.toUpperCase()) ? "keyword" : Object.keys(groups).find((name) => groups[name]);
    yield { token, kind };
  }
}

/** @param {string} text */
export function coloured(text) {
  if (text.length > MAX_COLOURED_LENGTH) return [text];
  return Array.from(tokens(text), ({ token, kind }) => (kind ? element("span", kind, token) : token));
}

/** @param {string} script */
export function statements(script) {
  const found = [];
  let [text, hasCode] = ["", false];
  for (const { token, kind } of tokens(script)) {
    if (token === ";") {
      if (hasCode) found.push(text.trim());
      [text, hasCode] = ["", false];
    } else if (hasCode || token !== ":auto") {
      // Neo4j Browser needs `:auto` before CALL {} IN TRANSACTIONS. Here every statement is its own transaction.
      text += token;
      hasCode ||= kind !== "comment" && token.trim() !== "";
    }
  }
  return hasCode ? [...found, text.trim()] : found;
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
