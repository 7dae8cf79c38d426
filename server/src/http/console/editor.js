// A plain text area, made see-through over a coloured copy of its text. The browser does all the editing.

import { coloured } from "./cypher.js";
import { byId } from "./dom.js";

const MAX_HISTORY = 100;

export class Editor {
  #input = /** @type {HTMLTextAreaElement} */ (byId("query"));
  /** @type {string[]} */
  #history = [];
  /** Past the history's end stands the draft. */
  #position = 0;
  #draft = "";

  /** @param {() => void} onRun */
  constructor(onRun) {
    this.#input.oninput = () => this.#paint();
    this.#input.onkeydown = (event) => {
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) onRun();
      else if (event.key === "ArrowUp" && event.altKey) this.#recall(-1);
      else if (event.key === "ArrowDown" && event.altKey) this.#recall(1);
      else return;
      event.preventDefault();
    };
    this.#paint();
  }

  /** @param {string} text */
  show(text) {
    this.#input.value = text;
    this.#paint();
    this.focus();
  }

  focus() {
    this.#input.focus();
  }

  /** The text to run, which enters the history. */
  submit() {
    const text = this.#input.value;
    if (text.trim() && text !== this.#history.at(-1)) this.#history = [...this.#history, text].slice(-MAX_HISTORY);
    this.#position = this.#history.length;
    return text;
  }

  /** @param {number} step */
  #recall(step) {
    if (this.#position === this.#history.length) this.#draft = this.#input.value;
    let position = this.#position + step;
    if (step < 0 && this.#history[position] === this.#input.value) position += step;
    if (position < 0 || position > this.#history.length) return;
    this.#position = position;
    this.show(this.#history[position] ?? this.#draft);
  }

  #paint() {
    // Without a last line break, an empty last line would have no height.
    byId("coloured-query").replaceChildren(...coloured(this.#input.value), "\n");
  }
}
