// Runs the editor's script, a statement at a time.

import { Session } from "./bolt.js";
import { coloured, statements } from "./cypher.js";
import { button, byId, element, onFirstClick } from "./dom.js";
import { Editor } from "./editor.js";
import { failureMessage, located, notice } from "./messages.js";
import { Parameters } from "./parameters.js";
import { ResultPanel, describe } from "./result.js";
import { elapsed } from "./values.js";

/** @import { Account, Options, Result, Stage } from "./bolt.js" */
/** @import { Statement } from "./cypher.js" */

const MAX_ROWS = 1000;
const EXAMPLES = [
  "MATCH p = ()-->() RETURN p LIMIT 25",
  "CREATE VIEW sizes IF NOT EXISTS AS MATCH (n) RETURN labels(n) AS labels, count(*) AS nodes",
  "SHOW VIEWS",
];
/** These draw the schema with elements of their own, whose ids mean nothing in the stored graph. */
const SCHEMA_GRAPH = /db\.schema\.visualization|apoc\.meta\.(sub)?graph/i;

export class QueryPage {
  editor = new Editor(() => this.#run());
  #parameters = new Parameters();
  #session;
  #onDone;
  /** @type {AbortController | undefined} */
  #running;

  /**
   * @param {Account} account
   * @param {() => void} onDone
   */
  constructor(account, onDone) {
    this.#session = new Session(account);
    this.#onDone = onDone;
    byId("run").onclick = onFirstClick(() => this.#run());
    byId("stop").onclick = onFirstClick(() => this.#stop());
    for (const text of EXAMPLES) {
      byId("examples").append(button("", element("code", "", ...coloured(text)), () => this.editor.show(text)));
    }
  }

  /**
   * Puts a query into the editor, and runs it unless another is running.
   * @param {string} query
   */
  ask(query) {
    this.editor.show(query);
    this.#run();
  }

  /** Asked a second time, it gives up on a server that does not answer. */
  #stop() {
    if (this.#running?.signal.aborted) return this.#session.hangUp();
    this.#running?.abort();
    byId("summary").textContent = "Stopping…";
    byId("stop").textContent = "Stop waiting";
  }

  async #run() {
    const script = this.#running ? [] : statements(this.editor.submit());
    if (script.length === 0) return;
    const running = new AbortController();
    this.#setRunning(running);
    byId("asked").onclick = () => this.editor.show(script[0].script);
    await this.#runScript(script, new ResultPanel(), running.signal);
    this.#setRunning(undefined);
    this.#onDone();
  }

  /** @param {AbortController | undefined} running */
  #setRunning(running) {
    this.#running = running;
    byId("stop").hidden = !running;
    byId("stop").textContent = "Stop";
    byId("run").toggleAttribute("disabled", Boolean(running));
    byId("result").ariaBusy = String(Boolean(running));
  }

  /**
   * @param {Statement[]} script
   * @param {ResultPanel} panel
   * @param {AbortSignal} signal
   */
  async #runScript(script, panel, signal) {
    const started = performance.now();
    /** @type {Result | undefined} */
    let result;
    for (const [done, statement] of script.entries()) {
      panel.head(statement.text);
      /** @type {Stage | undefined} */
      let stage;
      /** @type {Options} */
      const options = { signal, maxRows: 0, onStage: (reached) => (stage = reached) };
      if (done === script.length - 1) {
        options.maxRows = MAX_ROWS;
        options.onProgress = (soFar) => panel.showSoFar(soFar);
      }
      try {
        result = await this.#runStatement(statement.text, options);
      } catch (thrown) {
        const error = /** @type {Error} */ (thrown);
        panel.summarize(script.length > 1 ? [`${done} of ${script.length} statements done`] : []);
        panel.fail(failureMessage(error, statement, { stage, wasStopped: signal.aborted }));
        const { index } = located(error.message, statement);
        if (index !== undefined) this.editor.mark(statement.script, index);
        return;
      }
      for (const notification of result?.summary.get("notifications") ?? []) {
        panel.notify(notice(notification, statement));
      }
    }
    panel.summarize([
      ...(signal.aborted ? ["too late to stop"] : []),
      ...(script.length > 1 ? [`last of ${script.length} statements`] : []),
      ...(result ? describe(result) : []),
      elapsed(performance.now() - started),
    ]);
    const isStored = !SCHEMA_GRAPH.test(script[script.length - 1].text);
    panel.show(result, isStored ? { session: this.#session, ask: (query) => this.ask(query) } : undefined);
  }

  /**
   * @param {string} text
   * @param {Options} options
   */
  async #runStatement(text, options) {
    if (!text.startsWith(":")) return this.#session.run(text, this.#parameters.values, options);
    await this.#parameters.obey(text, this.#session, options.signal);
  }
}
