// A force-directed layout: nodes repel each other, relationships pull, and all drift to the middle.

/** @typedef {{x: number, y: number, isPinned: boolean}} Body */

const LINK_LENGTH = 110;
const REPULSION = 450;
const MAX_MOVE = 40;
/** By the shape of the screen. */
const GRAVITY = { wide: { x: 0.022, y: 0.06 }, tall: { x: 0.045, y: 0.03 } };

/**
 * A place on a spiral, so that the same result is always drawn the same way.
 * @param {number} number
 */
export function startingPlace(number) {
  const [radius, angle] = [30 * Math.sqrt(number + 1), number * Math.PI * (3 - Math.sqrt(5))];
  return { x: radius * Math.cos(angle), y: radius * Math.sin(angle) };
}

/**
 * @param {Body[]} bodies
 * @param {{start: Body, end: Body}[]} links
 * @param {"wide" | "tall"} screen
 */
export function settle(bodies, links, screen, steps = 250) {
  const positions = new Map(bodies.map((body, at) => [body, at]));
  const pairs = links.map(({ start, end }) => [positions.get(start) ?? 0, positions.get(end) ?? 0]);
  const degrees = bodies.map(() => 0);
  for (const at of pairs.flat()) degrees[at]++;
  for (let step = 0; step < steps; step++) {
    const forces = bodies.map(({ x, y }) => ({ x: -x * GRAVITY[screen].x, y: -y * GRAVITY[screen].y }));
    /** @type {(a: number, b: number, strength: (distance: number) => number) => void} */
    const separate = (a, b, strength) => {
      const [x, y] = [bodies[a].x - bodies[b].x, bodies[a].y - bodies[b].y];
      const distance = Math.max(1, Math.sqrt(x * x + y * y));
      const share = strength(distance) / distance;
      forces[a].x += x * share;
      forces[a].y += y * share;
      forces[b].x -= x * share;
      forces[b].y -= y * share;
    };
    /** @param {number} distance */
    const repel = (distance) => REPULSION / distance;
    for (let a = 0; a < bodies.length; a++) for (let b = 0; b < a; b++) separate(a, b, repel);
    // Between two hubs a link is weak, or a dense graph would collapse.
    for (const [a, b] of pairs) separate(a, b, (far) => (LINK_LENGTH - far) / (2 * Math.min(degrees[a], degrees[b])));
    const limit = MAX_MOVE * (1 - step / steps);
    bodies.forEach((body, at) => {
      const scale = body.isPinned ? 0 : Math.min(1, limit / Math.hypot(forces[at].x, forces[at].y));
      body.x += forces[at].x * scale;
      body.y += forces[at].y * scale;
    });
  }
}
