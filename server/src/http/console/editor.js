// A plain text area, made see-through over a coloured copy of its text. The browser does all the editing.

import { coloured, marked } from "./cypher.js";
import { byId } from "./dom.js";

const MAX_HISTORY = 100;

export class Editor {
  #input = /** @type {HTMLTextAreaElement} */ (byId("query"));
  /** @type {string[]} */
  #history = [];
  #position = 0;
  /** Whether the text was typed and is not in the history. */
  #isDraft = false;

  /** @param {() => void} onRun */
  constructor(onRun) {
    this.#input.oninput = () => {
      this.#isDraft = true;
      this.#paint();
    };
    this.#input.onkeydown = (event) => {
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
        if (!event.repeat) onRun();
      } else if (event.key === "ArrowUp" && event.altKey) this.#recall(-1);
      else if (event.key === "ArrowDown" && event.altKey) this.#recall(1);
      else return;
      event.preventDefault();
    };
    this.#paint();
  }

  /**
   * Replaces the text. A draft enters the history, and a button brings it back.
   * @param {string} text
   */
  show(text) {
    const draft = this.#input.value;
    if (this.#isDraft && draft.trim()) {
      this.submit();
      byId("draft").hidden = false;
      byId("draft").onclick = () => {
        byId("draft").hidden = true;
        this.show(draft);
        this.#isDraft = true;
      };
    }
    this.#position = this.#history.length;
    this.#put(text);
  }

  focus() {
    this.#input.focus();
  }

  /** The text to run, which enters the history. */
  submit() {
    const text = this.#input.value;
    if (text.trim() && text !== this.#history.at(-1)) this.#history = [...this.#history, text].slice(-MAX_HISTORY);
    this.#position = this.#history.length;
    this.#isDraft = false;
    return text;
  }

  /**
   * Marks the place of an error until the next edit, if the editor still has that script.
   * @param {string} script
   * @param {number} index
   */
  mark(script, index) {
    if (this.#input.value !== script) return;
    this.#paint(marked(script, index));
    this.#input.setSelectionRange(index, index);
    byId("coloured-query").querySelector("mark")?.scrollIntoView({ block: "nearest" });
  }

  /** @param {number} step */
  #recall(step) {
    if (this.#isDraft) this.submit();
    let position = this.#position + step;
    if (step < 0 && this.#history[position] === this.#input.value) position += step;
    if (position < 0 || position >= this.#history.length) return;
    this.#position = position;
    this.#put(this.#history[position]);
  }

  /** @param {string} text */
  #put(text) {
    this.#input.value = text;
    this.#isDraft = false;
    this.#paint();
    this.focus();
  }

  #paint(parts = coloured(this.#input.value)) {
    // Without a last line break, an empty last line would have no height.
    byId("coloured-query").replaceChildren(...parts, "\n");
  }
}
