// Draws operators as cards, with rows flowing down: a view's Rete network, or a statement's plan.

import { element, flash, setText, shape } from "./dom.js";

/**
 * @typedef {object} Operator
 * @property {string} name
 * @property {string} details
 * @property {number[]} inputs positions of earlier operators
 * @property {string[]} figures
 * @property {string} flow what it has passed on
 * @property {string} [note] for the tooltip
 */

/** @typedef {{x: number, top: number, bottom: number}} Place */

const [WIDTH, COLUMN, LANE, GAP] = [236, 252, 28, 34];
const [HEADING_HEIGHT, LINE_HEIGHT, LINE_CHARACTERS] = [34, 16, 32];

/** @param {Operator} operator */
const heightOf = ({ details }) =>
  HEADING_HEIGHT + LINE_HEIGHT * Math.min(2, Math.ceil(details.length / LINE_CHARACTERS));

/**
 * Lays the operators out as a tree above the last one. An operator that feeds several others stands above the
 * highest of them, and its longer arrows get an empty lane, so that none crosses a card.
 * @param {Operator[]} operators
 */
function layOut(operators) {
  const levels = operators.map(() => 0);
  for (let at = operators.length - 1; at >= 0; at--) {
    for (const input of operators[at].inputs) levels[input] = Math.max(levels[input], levels[at] + 1);
  }
  const rows = Array.from({ length: Math.max(0, ...levels) + 1 }, () => ({ top: 0, height: 0, taken: 0 }));
  operators.forEach(
    (operator, at) => (rows[levels[at]].height = Math.max(rows[levels[at]].height, heightOf(operator))),
  );
  const height = rows.reduceRight((top, row) => (row.top = top) + row.height + GAP, 0) - GAP;

  /** @type {Place[]} */
  const places = [];
  /** @type {{from: number, to: number, side: number, lane: number}[]} */
  const arrows = [];
  /** @type {(spanned: typeof rows, left: number, room: number) => number} */
  const take = (spanned, left, room) => {
    const start = Math.max(left, ...spanned.map((row) => row.taken));
    for (const row of spanned) row.taken = start + room;
    return start + room / 2;
  };
  /** @type {(at: number, left: number) => number} */
  const place = (at, left) => {
    const [{ inputs }, row] = [operators[at], rows[levels[at]]];
    const start = Math.max(left, row.taken);
    const above = inputs.map((from, position) => {
      const between = rows.slice(levels[at] + 1, levels[from]);
      const lane = between.length > 0 ? take(between, start, LANE) : (places[from]?.x ?? place(from, start));
      arrows.push({ from, to: at, side: (position + 1) / (inputs.length + 1) - 0.5, lane });
      return lane;
    });
    const middle = above.length > 0 ? (above[0] + above[above.length - 1]) / 2 : 0;
    const x = take([row], Math.max(start, middle - COLUMN / 2), COLUMN);
    places[at] = { x, top: row.top, bottom: row.top + row.height };
    return x;
  };
  for (let at = operators.length - 1; at >= 0; at--) if (!places[at]) place(at, 0);
  return { places, arrows, width: Math.max(COLUMN, ...rows.map((row) => row.taken)), height };
}

/**
 * @param {Place} from
 * @param {Place} to
 * @param {number} side
 * @param {number} lane
 */
function arrowPath(from, to, side, lane) {
  const [x, isLong] = [to.x + side * WIDTH, to.top - from.bottom > GAP];
  /** @type {(x1: number, x2: number, y: number) => string} */
  const bend = (x1, x2, y) => `V${y + 6}C${x1} ${y + 24} ${x2} ${y + 10} ${x2} ${y + GAP - 6}`;
  const route = (isLong ? bend(from.x, lane, from.bottom) : "") + bend(lane, x, to.top - GAP);
  return `M${from.x} ${from.bottom}${route}V${to.top - 2}l-4-4m4 4l4-4`;
}

export class Diagram {
  #sheet = element("div", "sheet");
  root = element("div", "diagram", this.#sheet);
  #structure = "";
  /** @type {{card: HTMLElement, figures: HTMLElement[], flow: HTMLElement, arrows: Element[]}[]} */
  #parts = [];

  /** @param {Operator[]} operators inputs first */
  show(operators) {
    const structure = JSON.stringify(operators.map(({ name, details, inputs }) => [name, details, inputs]));
    const isNew = structure !== this.#structure;
    this.#structure = structure;
    if (isNew) this.#draw(operators);
    operators.forEach((operator, at) => {
      const { card, figures, flow, arrows } = this.#parts[at];
      if (!isNew && flow.textContent !== operator.flow) [card, ...arrows].forEach(flash);
      card.title = [operator.name, operator.details, operator.note].filter(Boolean).join("\n");
      setText(flow, operator.flow);
      figures.forEach((figure, position) => setText(figure, operator.figures[position]));
    });
    return this;
  }

  /** @param {Operator[]} operators */
  #draw(operators) {
    const { places, arrows, width, height } = layOut(operators);
    const lines = shape("svg", { width, height, "aria-hidden": "true" });
    this.#sheet.replaceChildren(lines);
    this.#parts = operators.map(({ name, details, inputs, figures: texts }, at) => {
      const [figures, flow] = [texts.map(() => element("span")), element("span", "flow")];
      const role = at === operators.length - 1 ? "result" : inputs.length === 0 ? "source" : "";
      const parts = [element("header", "", element("h3", "", name), ...figures), element("code", "", details)];
      const card = element("div", `operator ${role}`, ...parts, flow);
      const { x, top, bottom } = places[at];
      const box = { left: x - WIDTH / 2, top, width: WIDTH, height: bottom - top };
      for (const [property, pixels] of Object.entries(box)) card.style.setProperty(property, `${pixels}px`);
      this.#sheet.append(card);
      return { card, figures, flow, arrows: [] };
    });
    for (const { from, to, side, lane } of arrows) {
      const arrow = lines.appendChild(shape("path", { d: arrowPath(places[from], places[to], side, lane) }));
      this.#parts[from].arrows.push(arrow);
    }
  }
}
