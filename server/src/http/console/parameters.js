// The values of `$name` in the editor's statements, which `:param` sets. The server evaluates the expressions.

import { quoted } from "./cypher.js";
import { button, byId, element } from "./dom.js";
import { elementsIn, literal, shown } from "./values.js";

/** @import { Options, Session } from "./bolt.js" */
/** @import { Entries } from "./packstream.js" */

const COMMAND = /^:params?\b\s*(?<setting>[^]*)$/i;
const SETTING = /^(?:`(?<quotedName>(?:[^`]|``)+)`|(?<name>[\p{L}\p{N}_]+))\s*(?:=>|:)(?<value>[^]*)$/u;
const USAGE = "The console's commands are :param name => value, :param {name: value, …} and :param clear";

/**
 * @param {Session} session
 * @param {string} map a Cypher expression
 * @param {Entries} [parameters]
 * @param {Options} [options]
 * @returns {Promise<Entries>}
 */
export async function evaluate(session, map, parameters, options) {
  const { rows } = await session.run(`RETURN ${map}\nAS parameters`, parameters, { ...options, isReadOnly: true });
  const [entries, { nodes, relationships }] = [rows[0]?.at(-1), elementsIn(rows)];
  if (!(entries instanceof Map)) throw new Error(USAGE);
  if (nodes.size + relationships.size > 0) throw new Error("Nodes, relationships and paths cannot be parameters");
  return entries;
}

export class Parameters {
  /** @type {Entries} */
  values = new Map();

  /**
   * @param {string} command
   * @param {Session} session
   * @param {AbortSignal} [signal]
   */
  async obey(command, session, signal) {
    const setting = COMMAND.exec(command)?.groups?.setting;
    if (setting === undefined) throw new Error(USAGE);
    if (setting === "clear") this.values.clear();
    else if (setting) {
      const { name, quotedName, value } = SETTING.exec(setting)?.groups ?? {};
      if (value === undefined && !setting.startsWith("{")) throw new Error(USAGE);
      const map = value === undefined ? setting : `{${quoted(name ?? quotedName.replaceAll("``", "`"))}: ${value}\n}`;
      for (const entry of await evaluate(session, map, this.values, { signal })) this.values.set(...entry);
    }
    this.#show();
  }

  #show() {
    const chips = [...this.values].map(([name, value]) => {
      const forget = button("quiet", "×", () => {
        this.values.delete(name);
        this.#show();
      });
      forget.ariaLabel = `Forget $${name}`;
      return element("li", "", element("code", "", `$${quoted(name)} = ${shown(literal(value), 80)}`), forget);
    });
    byId("parameters").replaceChildren(...chips);
  }
}
