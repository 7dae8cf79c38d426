// A result as a CSV or JSON file, with the values written as the shell writes them.

import { element } from "./dom.js";
import { Structure } from "./packstream.js";
import { literal, toNode, toPath, toRelationship } from "./values.js";

/** @import { Result } from "./bolt.js" */
/** @import { Value } from "./packstream.js" */
/** @import { GraphNode, GraphRelationship } from "./values.js" */

/** What a spreadsheet would run, also after white space or in full width. */
const FORMULA = /^(?:[\t\r\n]|[\s\p{Cc}]*[=+\-@＝＋－＠])/u;
/** Without it, Excel does not read the file as UTF-8. */
const BYTE_ORDER_MARK = "\ufeff";

/** @param {Value} value */
function csvField(value) {
  if (value === null) return "";
  const text = typeof value === "string" ? value : literal(value);
  if (typeof value === "bigint" || Number.isFinite(value)) return text;
  // Always in quotes, since in some countries a spreadsheet would start a new cell at a semicolon.
  return `"${FORMULA.test(text) ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

/** @param {Result} result */
const csv = ({ columns, rows }) =>
  BYTE_ORDER_MARK + [columns, ...rows].map((row) => `${row.map(csvField).join(",")}\r\n`).join("");

/** @param {object} entries */
const mapOf = (entries) => new Map(Object.entries(entries));
/** @param {GraphNode} node */
const nodeMap = ({ id, labels, properties }) => mapOf({ id, labels, properties });
/** @param {GraphRelationship} relationship */
const relationshipMap = ({ id, type, start, end, properties }) =>
  mapOf({ id, type, start: start.id, end: end.id, properties });

/** @param {Structure} structure */
function plain(structure) {
  const { tag, fields } = structure;
  if (tag === "N") return nodeMap(toNode(fields));
  if (tag === "R") return relationshipMap(toRelationship(fields));
  if (tag === "X" || tag === "Y") return new Map(fields.map((field, at) => [["srid", "x", "y", "z"][at], field]));
  if (tag !== "P") return literal(structure);
  const { first, steps } = toPath(fields);
  const nodes = [first, ...steps.map((step) => step.node)].map(nodeMap);
  return mapOf({ nodes, relationships: steps.map((step) => relationshipMap(step.relationship)) });
}

/**
 * `JSON.stringify` takes no 64-bit integer, and would write 1.0 as 1.
 * @param {Value} value
 * @returns {string}
 */
function jsonText(value) {
  if (value instanceof Structure) return jsonText(plain(value));
  if (Array.isArray(value)) return `[${value.map(jsonText).join(", ")}]`;
  if (value instanceof Map) return `{${[...value].map((entry) => entry.map(jsonText).join(": ")).join(", ")}}`;
  const isText = typeof value === "string" || (typeof value === "number" && !Number.isFinite(value));
  return isText ? JSON.stringify(String(value)) : literal(value);
}

/** @param {Result} result */
function json({ columns, rows }) {
  const objects = rows.map((row) => jsonText(new Map(row.map((value, at) => [columns[at], value]))));
  return `[\n${objects.join(",\n")}\n]\n`;
}

const FORMATS = { csv: { write: csv, type: "text/csv" }, json: { write: json, type: "application/json" } };

/**
 * @param {Result} result
 * @param {"csv" | "json"} format
 */
export function download(result, format) {
  const { write, type } = FORMATS[format];
  const href = URL.createObjectURL(new Blob([write(result)], { type }));
  const name = result.isCut ? `first-${result.rows.length}-rows` : "result";
  Object.assign(element("a"), { href, download: `${name}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
