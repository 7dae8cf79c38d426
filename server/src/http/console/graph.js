// Draws the nodes and relationships of a result. Drag moves, the wheel zooms, and a double click adds neighbours.

import { fitCaptions } from "./captions.js";
import { button, colourClass, element, shape } from "./dom.js";
import { settle, startingPlace } from "./forces.js";
import { Inspector } from "./inspector.js";
import { counted, elementsIn, shown } from "./values.js";

/** @import { Caption } from "./captions.js" */
/** @import { Body } from "./forces.js" */
/** @import { Source } from "./inspector.js" */
/** @import { Value } from "./packstream.js" */
/** @import { GraphNode, GraphRelationship, Ids } from "./values.js" */
/** @typedef {Body & {group: SVGGElement, text: SVGTextElement, node: GraphNode, isDeleted: boolean}} Disc */
/** @typedef {{start: Disc, end: Disc, bow: number, line: Element, tip: Element, caption: Caption}} Arrow */

const [MAX_NODES, MAX_RELATIONSHIPS] = [300, 1000];
const RADIUS = 20;
const BOW = 22;
const CAPTION_KEYS = ["name", "title", "id"];
const NODES = "MATCH (n) WHERE elementId(n) IN $ids RETURN n";
const NEIGHBOURS = `MATCH (n) WHERE elementId(n) = $id
  RETURN n, COUNT { (n)--() } AS total, COUNT { (n)-[r]-() WHERE NOT elementId(r) IN $drawn } AS missing,
    COLLECT { MATCH p = (n)-[r]-() WHERE NOT elementId(r) IN $drawn RETURN p LIMIT 50 } AS paths`;

/** @param {GraphNode} node */
function nameOf({ labels, properties }) {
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
  caption.text.setAttribute("transform", `translate(${middle.x} ${middle.y}) rotate(${slope})`);
  Object.assign(caption, middle, { degrees: slope, room: isLoop ? Infinity : length - RADIUS });
}

export class Graph {
  #arrowLayer = shape("g");
  #canvas = shape("svg", { role: "img", "aria-label": "The result as a graph" }, this.#arrowLayer);
  #legend = element("div", "legend chips");
  #inspector = new Inspector();
  root = element("div", "graph", this.#canvas, this.#legend, this.#zoomButtons(), this.#inspector.root);
  /** @type {Map<string, Disc>} */
  #discs = new Map();
  /** @type {Map<string, Arrow>} */
  #arrows = new Map();
  /** @type {Map<string, number>} */
  #parallels = new Map();
  #box = { x: 0, y: 0, width: 1, height: 1 };
  #source;

  /**
   * @param {Value} value
   * @param {Source} [source] none if the value's elements are not stored ones
   */
  constructor(value, source) {
    this.#source = source;
    this.#canvas.onpointerdown = (event) => {
      if (event.target === this.#canvas) this.#inspector.clear();
      this.#drag(event, (dx, dy) => this.#look({ ...this.#box, x: this.#box.x - dx, y: this.#box.y - dy }));
    };
    this.#canvas.onwheel = (event) => {
      event.preventDefault();
      this.#zoom(1.15 ** Math.sign(event.deltaY), this.#point(event));
    };
    new ResizeObserver(() => this.#fitCaptions()).observe(this.root);
    this.#add(value);
    const { nodes } = elementsIn(value);
    this.#readNodes([...this.#discs.keys()].filter((id) => !nodes.has(id)));
  }

  #zoomButtons() {
    /** @type {(sign: string, name: string, factor: number) => HTMLElement} */
    const make = (sign, name, factor) =>
      Object.assign(
        button("", sign, () => this.#zoom(factor)),
        { ariaLabel: name },
      );
    return element("div", "zoom", make("+", "Zoom in", 2 / 3), make("−", "Zoom out", 3 / 2));
  }

  /**
   * A relationship comes with no more than the ids of its ends.
   * @param {string[]} ids
   */
  async #readNodes(ids) {
    if (!this.#source || ids.length === 0) return;
    try {
      const { nodes } = elementsIn((await this.#source.session.run(NODES, { ids })).rows);
      for (const [id, disc] of this.#discs) if (ids.includes(id)) this.#dress(disc, nodes.get(id));
      this.#showLegend();
      this.#fitCaptions();
    } catch (error) {
      this.#inspector.fail(`The ends of the relationships could not be read: ${/** @type {Error} */ (error).message}`);
    }
  }

  /** @param {Disc} disc */
  async #expand(disc) {
    if (!this.#source) return;
    const { elementId } = disc.node;
    const drawn = [...this.#arrows].filter(([, { start, end }]) => start === disc || end === disc).map(([id]) => id);
    try {
      const [found] = await this.#source.session.records(NEIGHBOURS, { id: elementId, drawn });
      this.#dress(disc, found && elementsIn(found.n).nodes.get(elementId));
      this.#inspect(disc);
      if (!found) return;
      const before = this.#arrows.size;
      this.#add(found.paths, disc);
      const total = Number(found.total);
      const missing = Number(found.missing) - (this.#arrows.size - before);
      const drawMore = this.#isFull() ? undefined : () => this.#expand(disc);
      this.#inspector.showNeighbourhood({ elementId, drawn: total - missing, total, drawMore }, this.#source);
    } catch (error) {
      this.#inspector.fail(/** @type {Error} */ (error).message);
    }
  }

  /** @param {Disc} disc */
  #inspect(disc) {
    this.#inspector.show(disc.node.labels, disc.node, this.#source && (() => this.#expand(disc)));
    if (disc.isDeleted) this.#inspector.fail("This node has been deleted");
  }

  /**
   * @param {Value} value
   * @param {{x: number, y: number}} [near]
   */
  #add(value, near = { x: 0, y: 0 }) {
    const { nodes, relationships } = elementsIn(value);
    /** @param {Ids} ids */
    const disc = ({ id, elementId }) => {
      const node = nodes.get(elementId) ?? { id, elementId, labels: [], properties: new Map() };
      return this.#discs.get(elementId) ?? (this.#discs.size < MAX_NODES ? this.#addDisc(node, near) : undefined);
    };
    for (const relationship of relationships.values()) {
      if (this.#arrows.has(relationship.elementId) || this.#arrows.size === MAX_RELATIONSHIPS) continue;
      const [start, end] = [disc(relationship.start), disc(relationship.end)];
      if (start && end) this.#addArrow(relationship, start, end);
    }
    for (const node of nodes.values()) disc(node);
    const [discs, arrows] = [[...this.#discs.values()], [...this.#arrows.values()]];
    settle(discs, arrows, innerWidth < innerHeight ? "tall" : "wide");
    this.#move(discs, arrows);
    this.#frame(discs);
    this.#showLegend();
  }

  #isFull() {
    return this.#discs.size === MAX_NODES || this.#arrows.size === MAX_RELATIONSHIPS;
  }

  #showLegend() {
    const labels = new Set([...this.#discs.values()].flatMap(({ node }) => node.labels.slice(0, 1)));
    const note = `${counted(this.#discs.size, "node")}, ${counted(this.#arrows.size, "relationship")}`;
    const chips = [...labels].map((label) => element("span", `chip ${colourClass(label)}`, label));
    this.#legend.replaceChildren(...chips, this.#isFull() ? `${note}: no more are drawn` : note);
  }

  /**
   * @param {GraphNode} node
   * @param {{x: number, y: number}} near
   */
  #addDisc(node, near) {
    const text = shape("text", { y: RADIUS, dy: "1.2em" });
    const group = this.#canvas.appendChild(shape("g", {}, shape("circle", { r: RADIUS }), text));
    const { x, y } = startingPlace(this.#discs.size);
    const disc = { x: near.x + x, y: near.y + y, isPinned: false, group, text, node, isDeleted: false };
    group.onpointerdown = (event) => {
      this.#inspect(disc);
      this.#drag(event, (dx, dy, grip) => {
        Object.assign(disc, { x: disc.x + dx, y: disc.y + dy, isPinned: true });
        Object.assign(grip, { x: grip.x + dx, y: grip.y + dy });
        this.#move(
          [disc],
          [...this.#arrows.values()].filter(({ start, end }) => start === disc || end === disc),
        );
        this.#fitCaptions();
      });
    };
    group.ondblclick = () => this.#expand(disc);
    this.#discs.set(node.elementId, disc);
    this.#dress(disc, node);
    return disc;
  }

  /**
   * @param {Disc} disc
   * @param {GraphNode | undefined} node as it is now, or none if it has been deleted
   */
  #dress(disc, node) {
    Object.assign(disc, { node: node ?? disc.node, isDeleted: !node });
    const colour = !node ? "deleted" : node.labels.length > 0 ? colourClass(node.labels[0]) : "";
    disc.group.setAttribute("class", `node ${colour}`);
    disc.text.textContent = nameOf(disc.node);
  }

  /**
   * @param {GraphRelationship} relationship
   * @param {Disc} start
   * @param {Disc} end
   */
  #addArrow(relationship, start, end) {
    const ends = [start.node.elementId, end.node.elementId];
    const [isReversed, pair] = [ends[0] > ends[1], ends.sort().join()];
    const earlier = this.#parallels.get(pair) ?? 0;
    this.#parallels.set(pair, earlier + 1);
    const rank = start === end ? earlier : Math.ceil(earlier / 2) * (earlier % 2 === Number(isReversed) ? 1 : -1);
    const [line, tip] = [shape("path"), shape("polygon", { points: "0,0 9,-4 9,4" })];
    const text = shape("text", { dy: "0.35em" }, shown(relationship.type, 20));
    const group = this.#arrowLayer.appendChild(shape("g", { class: "relationship" }, line, tip, text));
    group.onclick = () => this.#inspector.show([relationship.type], relationship);
    const caption = { text, x: 0, y: 0, degrees: 0, room: 0 };
    this.#arrows.set(relationship.elementId, { start, end, bow: rank * BOW, line, tip, caption });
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
    this.#fitCaptions();
  }

  /**
   * @param {number} factor
   * @param {{x: number, y: number}} [fixed] the point that stays in place, or else the middle
   */
  #zoom(factor, fixed) {
    const { x, y, width, height } = this.#box;
    const at = fixed ?? { x: x + width / 2, y: y + height / 2 };
    const corner = { x: at.x + (x - at.x) * factor, y: at.y + (y - at.y) * factor };
    this.#look({ ...corner, width: width * factor, height: height * factor });
    this.#fitCaptions();
  }

  /** @param {{x: number, y: number, width: number, height: number}} box */
  #look(box) {
    this.#box = box;
    this.#canvas.setAttribute("viewBox", `${box.x} ${box.y} ${box.width} ${box.height}`);
  }

  #fitCaptions() {
    const { width, height } = this.#canvas.getBoundingClientRect();
    const scale = Math.min(width / this.#box.width, height / this.#box.height);
    if (scale === 0) return;
    const ofNodes = [...this.#discs.values()].map(({ text, x, y }) => {
      return { text, x, y: y + RADIUS + 10 / Math.min(1, scale), degrees: 0, room: Infinity };
    });
    fitCaptions(this.#canvas, scale, [...ofNodes, ...[...this.#arrows.values()].map((arrow) => arrow.caption)]);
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
