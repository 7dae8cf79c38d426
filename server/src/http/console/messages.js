// Errors and notifications, each with its place in the script, and what has become of a statement that was cut short.

import { Failure, Stopped, hasCode } from "./bolt.js";
import { marked, mayWrite } from "./cypher.js";
import { element } from "./dom.js";
import { count } from "./values.js";

/** @import { Stage } from "./bolt.js" */
/** @import { Statement } from "./cypher.js" */
/** @import { Entries } from "./packstream.js" */

/** How the server ends a message that has a place: the offset, the text around it, and a caret. */
const PLACE = / \(line \d+, column \d+ \(offset: (\d+)\)\)\n"([^\n]*)"\n ([ \t]*)\^$/;
const BATCHES = /\(Transactions committed: (\d+)\)/;
const CONTEXT_LENGTH = 200;

/**
 * @param {Statement} statement
 * @param {number} offset in characters, of which some take two places in a string
 */
const indexOf = ({ text, start }, offset) => start + [...text].slice(0, offset).join("").length;

/**
 * Splits the place off a message. One in other text, such as a query that the statement passes to a procedure, stays.
 * @param {string} message
 * @param {Statement} statement
 * @returns {{text: string, index?: number}}
 */
export function located(message, statement) {
  const match = PLACE.exec(message);
  if (!match) return { text: message };
  const [index, line, { length }] = [indexOf(statement, Number(match[1])), [...match[2]], match[3]];
  const [left, right] = [line.slice(0, length).join(""), line.slice(length).join("")];
  const fits =
    statement.script.endsWith(left.replace(/^\.{3}/, ""), index) &&
    statement.script.startsWith(right.replace(/\.{3}$/, ""), index);
  return fits ? { text: message.slice(0, match.index), index } : { text: message };
}

/**
 * The line of the script around `index`, with a mark. Unlike a caret, that stays in place when the line wraps.
 * @param {string} script
 * @param {number} index
 */
function excerpt(script, index) {
  const lines = script.slice(0, index).split("\n");
  const [left, [right]] = [[...(lines.at(-1) ?? "")], script.slice(index).split("\n", 1)];
  const before = (left.length > CONTEXT_LENGTH ? "…" : "") + left.slice(-CONTEXT_LENGTH).join("");
  const after = [...right].slice(0, CONTEXT_LENGTH).join("");
  const code = element("code", "", ...marked(before + after + (after === right ? "" : "…"), before.length));
  return element("span", "excerpt", element("small", "", `line ${lines.length}, column ${left.length + 1}`), code);
}

/**
 * @param {Error} error
 * @param {Statement} statement
 * @param {Stage} [stage] none, if it was never sent
 */
function outcomeOf(error, statement, stage) {
  if (stage === "committed") return "The statement had already committed. Its writes stay.";
  const batches = error instanceof Failure && BATCHES.exec(error.message)?.[1];
  if (batches) return `Committed batches stay: ${count(BigInt(batches))}. The rest was rolled back.`;
  if (!mayWrite(statement.text)) return "";
  if (stage === "sent") return "The statement may have been committed, in whole or in part. Look before you repeat it.";
  if (stage === undefined) return "The statement was not sent.";
  return error instanceof Failure && !isStop(error) ? "" : "Nothing was committed.";
}

/** @param {Error} error */
const isStop = (error) => error instanceof Stopped || hasCode(error, "Terminated");

/**
 * @param {Error} error
 * @param {Statement} statement
 * @param {{stage?: Stage, wasStopped: boolean}} progress
 */
export function failureMessage(error, statement, { stage, wasStopped }) {
  const message = element("p", "failure");
  message.role = "alert";
  if (wasStopped && isStop(error)) {
    message.append(stage === "committed" ? "Too late to stop" : "Stopped");
  } else {
    const { text, index } = located(error.message, statement);
    if (error instanceof Failure) message.append(element("strong", "", error.code), "\n");
    message.append(text);
    if (hasCode(error, "ParameterMissing")) message.append("\nSet one with :param name => value");
    if (index !== undefined) message.append(excerpt(statement.script, index));
  }
  const outcome = outcomeOf(error, statement, stage);
  if (outcome) message.append(element("strong", "outcome", outcome));
  return message;
}

/**
 * @param {Entries} notification
 * @param {Statement} statement
 */
export function notice(notification, statement) {
  const [severity, title, description] = ["severity", "title", "description"].map((key) => notification.get(key));
  const body = element("p", "", description);
  const offset = notification.get("position")?.get("offset");
  if (offset !== undefined) body.append(excerpt(statement.script, indexOf(statement, Number(offset))));
  const isWarning = severity === "WARNING";
  const details = element("details", isWarning ? "notice warning" : "notice", element("summary", "", title), body);
  return Object.assign(details, { open: isWarning });
}
