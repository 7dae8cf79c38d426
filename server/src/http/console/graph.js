// Draws the nodes and relationships of a result. Drag moves, the wheel zooms, and a double click adds neighbours.

import { colourClass, element, shape } from "./dom.js";
import { settle, startingPlace } from "./forces.js";
import { counted, elementsIn, shown } from "./values.js";

/** @import { Body } from "./forces.js" */
/** @import { Entries, Value } from "./packstream.js" */
/** @import { GraphNode, GraphRelationship } from "./values.js" */
/** @typedef {Body & {group: SVGGElement, node: GraphNode}} Disc */
/** @typedef {{start: Disc, end: Disc, bow: number, line: Element, tip: Element, caption: Element}} Arrow */

const [MAX_NODES, MAX_RELATIONSHIPS] = [300, 1000];
const RADIUS = 20;
const BOW = 22;
const CAPTION_KEYS = ["name", "title", "id"];

/** @param {GraphNode} node */
function caption({ labels, properties }) {
  const named = CAPTION_KEYS.map((key) => properties.get(key)).find((value) => value !== undefined);
  return shown(named ?? [...properties.values()].find((value) => typeof value === "string") ?? labels[0] ?? "", 22);
}

/** @param {Arrow} arrow */
function route({ start, end, bow, line, tip, caption }) {
  const isLoop = start === end;
  const [dx, dy] = isLoop ? [1, 0] : [end.x - start.x, end.y - start.y];
  const [length, rise] = [Math.hypot(dx, dy) || 1, isLoop ? -(3 * RADIUS + Math.abs(bow)) : bow];
  /** @param {number} distance */
  const aside = (distance) => ({
    x: (start.x + end.x) / 2 - (dy / length) * distance,
    y: (start.y + end.y) / 2 + (dx / length) * distance,
  });
  const [control, spread] = [aside(rise * (isLoop ? 1.2 : 4 / 3)), isLoop ? 2 * RADIUS : 0];
  const [from, to] = [start, end].map((disc, side) => {
    const towards = { x: control.x + (side ? spread : -spread), y: control.y };
    const angle = Math.atan2(towards.y - disc.y, towards.x - disc.x);
    const rim = `${disc.x + (RADIUS + 2) * Math.cos(angle)} ${disc.y + (RADIUS + 2) * Math.sin(angle)}`;
    return { rim, towards: `${towards.x} ${towards.y}`, degrees: (angle * 180) / Math.PI };
  });
  line.setAttribute("d", `M${from.rim}C${from.towards} ${to.towards} ${to.rim}`);
  tip.setAttribute("transform", `translate(${to.rim}) rotate(${to.degrees})`);
  const [middle, slope] = [aside(rise), (Math.atan(dy / (dx || 1e-9)) * 180) / Math.PI];
  caption.setAttribute("transform", `translate(${middle.x} ${middle.y}) rotate(${slope})`);
}

export class Graph {
  #arrowLayer = shape("g");
  #canvas = shape("svg", { role: "img", "aria-label": "The result as a graph" }, this.#arrowLayer);
  #legend = element("div", "legend chips");
  #inspector = element("aside", "inspector panel scrolling");
  root = element("div", "graph", this.#canvas, this.#legend, this.#inspector);
  /** @type {Map<bigint, Disc>} */
  #discs = new Map();
  /** @type {Map<bigint, Arrow>} */
  #arrows = new Map();
  /** @type {Map<string, number>} */
  #parallels = new Map();
  #box = { x: 0, y: 0, width: 1, height: 1 };
  #neighboursOf;

  /** @param {(id: bigint) => Promise<Value>} neighboursOf */
  constructor(neighboursOf) {
    this.#neighboursOf = neighboursOf;
    this.#canvas.onpointerdown = (event) => {
      if (event.target === this.#canvas) this.#inspector.replaceChildren();
      this.#drag(event, (dx, dy) => this.#look({ ...this.#box, x: this.#box.x - dx, y: this.#box.y - dy }));
    };
    this.#canvas.onwheel = (event) => {
      event.preventDefault();
      const [factor, at, { x, y, width, height }] = [1.15 ** Math.sign(event.deltaY), this.#point(event), this.#box];
      const corner = { x: at.x + (x - at.x) * factor, y: at.y + (y - at.y) * factor };
      this.#look({ ...corner, width: width * factor, height: height * factor });
    };
  }

  /**
   * @param {Value} value
   * @param {{x: number, y: number}} [near]
   */
  add(value, near = { x: 0, y: 0 }) {
    const { nodes, relationships } = elementsIn(value);
    /** @param {bigint} id */
    const disc = (id) => {
      const node = nodes.get(id) ?? { id, labels: [], properties: new Map() };
      return this.#discs.get(id) ?? (this.#discs.size < MAX_NODES ? this.#addDisc(node, near) : undefined);
    };
    for (const relationship of relationships.values()) {
      if (this.#arrows.has(relationship.id) || this.#arrows.size === MAX_RELATIONSHIPS) continue;
      const [start, end] = [disc(relationship.start), disc(relationship.end)];
      if (start && end) this.#addArrow(relationship, start, end);
    }
    for (const id of nodes.keys()) disc(id);
    const [discs, arrows] = [[...this.#discs.values()], [...this.#arrows.values()]];
    settle(discs, arrows);
    this.#move(discs, arrows);
    this.#frame(discs);
    const labels = [...new Set(discs.flatMap(({ node }) => node.labels.slice(0, 1)))];
    const isFull = discs.length === MAX_NODES || arrows.length === MAX_RELATIONSHIPS;
    const note = `${counted(discs.length, "node")}, ${counted(arrows.length, "relationship")}`;
    const chips = labels.map((label) => element("span", `chip ${colourClass(label)}`, label));
    this.#legend.replaceChildren(...chips, isFull ? `${note}: no more are drawn` : note);
    return this;
  }

  /**
   * @param {GraphNode} node
   * @param {{x: number, y: number}} near
   */
  #addDisc(node, near) {
    const colour = node.labels.length > 0 ? colourClass(node.labels[0]) : "";
    const parts = [shape("circle", { r: RADIUS }), shape("text", { y: RADIUS + 17 }, caption(node))];
    const group = this.#canvas.appendChild(shape("g", { class: `node ${colour}` }, ...parts));
    const { x, y } = startingPlace(this.#discs.size);
    const disc = { x: near.x + x, y: near.y + y, isPinned: false, group, node };
    group.onpointerdown = (event) => {
      this.#inspect(node.labels, node);
      this.#drag(event, (dx, dy, grip) => {
        Object.assign(disc, { x: disc.x + dx, y: disc.y + dy, isPinned: true });
        Object.assign(grip, { x: grip.x + dx, y: grip.y + dy });
        this.#move(
          [disc],
          [...this.#arrows.values()].filter(({ start, end }) => start === disc || end === disc),
        );
      });
    };
    group.ondblclick = () =>
      this.#neighboursOf(node.id).then(
        (found) => this.add(found, disc),
        (error) => this.#inspector.replaceChildren(element("p", "failure", error.message)),
      );
    this.#discs.set(node.id, disc);
    return disc;
  }

  /**
   * @param {GraphRelationship} relationship
   * @param {Disc} start
   * @param {Disc} end
   */
  #addArrow(relationship, start, end) {
    const isReversed = relationship.start > relationship.end;
    const pair = [relationship.start, relationship.end].sort().join();
    const earlier = this.#parallels.get(pair) ?? 0;
    this.#parallels.set(pair, earlier + 1);
    const rank = start === end ? earlier : Math.ceil(earlier / 2) * (earlier % 2 === Number(isReversed) ? 1 : -1);
    const [line, tip] = [shape("path"), shape("polygon", { points: "0,0 9,-4 9,4" })];
    const caption = shape("text", { y: 3 }, shown(relationship.type, 20));
    const group = this.#arrowLayer.appendChild(shape("g", { class: "relationship" }, line, tip, caption));
    group.onclick = () => this.#inspect([relationship.type], relationship);
    this.#arrows.set(relationship.id, { start, end, bow: rank * BOW, line, tip, caption });
  }

  /**
   * @param {string[]} names
   * @param {{id: bigint, properties: Entries}} subject
   */
  #inspect(names, { id, properties }) {
    const list = element("dl");
    for (const [key, value] of properties) list.append(element("dt", "", key), element("dd", "", shown(value, 1000)));
    this.#inspector.replaceChildren(element("h3", "", names.join(", "), element("span", "", `id ${id}`)), list);
  }

  /** @type {(discs: Disc[], arrows: Arrow[]) => void} */
  #move(discs, arrows) {
    for (const { group, x, y } of discs) group.setAttribute("transform", `translate(${x} ${y})`);
    arrows.forEach(route);
  }

  /** @param {Disc[]} discs */
  #frame(discs) {
    const [[x, width], [y, height]] = [discs.map((disc) => disc.x), discs.map((disc) => disc.y)].map((all) => {
      const [least, most] = [Math.min(...all), Math.max(...all)];
      const extent = Math.max(480, most - least + 8 * RADIUS);
      return [(least + most - extent) / 2, extent];
    });
    this.#look({ x, y, width, height });
  }

  /** @param {{x: number, y: number, width: number, height: number}} box */
  #look(box) {
    this.#box = box;
    this.#canvas.setAttribute("viewBox", `${box.x} ${box.y} ${box.width} ${box.height}`);
  }

  /** @param {MouseEvent} event */
  #point({ clientX, clientY }) {
    return new DOMPoint(clientX, clientY).matrixTransform(this.#canvas.getScreenCTM()?.inverse());
  }

  /**
   * @param {PointerEvent} press
   * @param {(dx: number, dy: number, grip: DOMPoint) => void} onMove gets the way from the gripped point
   */
  #drag(press, onMove) {
    press.stopPropagation();
    const [target, grip] = [/** @type {SVGElement} */ (press.target), this.#point(press)];
    target.setPointerCapture(press.pointerId);
    target.onpointermove = (move) => onMove(this.#point(move).x - grip.x, this.#point(move).y - grip.y, grip);
    target.onlostpointercapture = () => (target.onpointermove = null);
  }
}
