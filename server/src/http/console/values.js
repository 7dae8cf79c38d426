// Values as people read them, and the graph elements inside them.

import { quoted } from "./cypher.js";
import { Structure } from "./packstream.js";
import { TEMPORAL_FORMATS } from "./temporal.js";

/** @import { Entries, Value } from "./packstream.js" */
/** @typedef {{id: bigint, elementId: string}} Ids only `elementId` never comes to name another element */
/** @typedef {Ids & {labels: string[], properties: Entries}} GraphNode */
/** @typedef {Ids & {start: Ids, end: Ids, type: string, properties: Entries}} GraphRelationship */

/** @type {(fields: any[]) => GraphNode} */
export const toNode = ([id, labels, properties, elementId]) => ({ id, elementId, labels, properties });

/** @type {(fields: any[]) => GraphRelationship} */
export const toRelationship = ([id, startId, endId, type, properties, elementId, startElementId, endElementId]) => ({
  id,
  elementId,
  start: { id: startId, elementId: startElementId },
  end: { id: endId, elementId: endElementId },
  type,
  properties,
});

/**
 * A path lists each element once, and then its steps as pairs of positions. A negative one goes backwards.
 * @param {any[]} fields
 */
export function toPath([nodes, relationships, positions]) {
  const first = toNode(nodes[0].fields);
  const steps = [];
  for (let at = 0, from = first; at < positions.length; at += 2) {
    const [position, node] = [Number(positions[at]), toNode(nodes[positions[at + 1]].fields)];
    const [id, type, properties, elementId] = relationships[Math.abs(position) - 1].fields;
    const [start, end] = position > 0 ? [from, node] : [node, from];
    steps.push({ relationship: { id, elementId, start, end, type, properties }, isForward: position > 0, node });
    from = node;
  }
  return { first, steps };
}

/** @type {(names: string[], properties: Entries) => string} */
const content = (names, properties) =>
  `${names.map((name) => `:${quoted(name)}`).join("")} ${properties.size > 0 ? literal(properties) : ""}`.trim();
/** @param {GraphNode} node */
const nodeText = (node) => `(${content(node.labels, node.properties)})`;
/** @param {GraphRelationship} relationship */
const relationshipText = (relationship) => `[${content([relationship.type], relationship.properties)}]`;

/** @param {Structure} structure */
function structureText({ tag, fields }) {
  switch (tag) {
    case "N":
      return nodeText(toNode(fields));
    case "R":
      return relationshipText(toRelationship(fields));
    case "P": {
      const { first, steps } = toPath(fields);
      const hops = steps.map(({ relationship, isForward, node }) => {
        return `${isForward ? "-" : "<-"}${relationshipText(relationship)}${isForward ? "->" : "-"}${nodeText(node)}`;
      });
      return nodeText(first) + hops.join("");
    }
    case "X":
    case "Y":
      return `point(${literal(new Map(fields.map((field, at) => [["srid", "x", "y", "z"][at], field])))})`;
    default:
      return TEMPORAL_FORMATS[tag](...fields);
  }
}

/**
 * @param {Value} value
 * @returns {string}
 */
export function literal(value) {
  if (typeof value === "string") return `'${value.replace(/['\\]/g, "\\$&")}'`;
  if (typeof value === "number") return Object.is(value, -0) ? "-0.0" : String(value).replace(/^-?\d+$/, "$&.0");
  if (value instanceof Structure) return structureText(value);
  if (value instanceof Uint8Array) return `[${value.join(", ")}]`;
  if (Array.isArray(value)) return `[${value.map(literal).join(", ")}]`;
  if (value instanceof Map)
    return `{${[...value].map(([key, item]) => `${quoted(key)}: ${literal(item)}`).join(", ")}}`;
  return String(value);
}

/**
 * A string that stands alone needs no quotes.
 * @param {Value} value
 * @param {number} maxLength
 */
export function shown(value, maxLength) {
  const text = typeof value === "string" ? value : literal(value);
  return text.length > maxLength ? `${text.slice(0, maxLength - 1).replace(/[\ud800-\udbff]$/, "")}…` : text;
}

/** @param {Value} value */
export function elementsIn(value) {
  /** @type {Map<string, GraphNode>} */
  const nodes = new Map();
  /** @type {Map<string, GraphRelationship>} */
  const relationships = new Map();
  /** @type {<T extends Ids>(found: Map<string, T>, element: T) => void} */
  const keep = (found, element) => void found.set(element.elementId, element);
  /** @param {Value} part */
  const visit = (part) => {
    if (Array.isArray(part) || part instanceof Map) return part.forEach(visit);
    if (!(part instanceof Structure)) return;
    if (part.tag === "N") keep(nodes, toNode(part.fields));
    if (part.tag === "R") keep(relationships, toRelationship(part.fields));
    if (part.tag === "P") {
      visit(part.fields[0]);
      for (const { relationship } of toPath(part.fields).steps) keep(relationships, relationship);
    }
  };
  visit(value);
  return { nodes, relationships };
}

/** @param {bigint | number} number */
export const count = (number) => number.toLocaleString("en");

/** @type {(number: bigint | number, noun: string) => string} */
export const counted = (number, noun) => `${count(number)} ${noun}${Number(number) === 1 ? "" : "s"}`;

/** @param {bigint} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, Number(bytes))) / 10));
  const scaled = Number(bytes) / 1024 ** power;
  return `${scaled.toFixed(power > 0 && scaled < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} milliseconds */
export function elapsed(milliseconds) {
  if (milliseconds >= 1000) return `${(milliseconds / 1000).toFixed(1)} s`;
  return `${milliseconds.toFixed(milliseconds < 10 ? 1 : 0)} ms`;
}
