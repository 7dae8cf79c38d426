// Keeps a graph's captions large enough to read at any zoom, and hides those that would then cover others.

/** @typedef {{text: SVGTextElement, x: number, y: number, degrees: number, room: number}} Caption at its middle */

/** In the drawing's units, and on the screen. */
const [SIZE, LEAST_PIXELS] = [13, 12];
/** As a share of the size. Measuring a thousand texts would make zooming slow. */
const CHARACTER_WIDTH = 0.6;

/**
 * @param {SVGSVGElement} canvas
 * @param {number} pixelsPerUnit
 * @param {Caption[]} captions an earlier one wins
 */
export function fitCaptions(canvas, pixelsPerUnit, captions) {
  const size = Math.max(SIZE, LEAST_PIXELS / pixelsPerUnit);
  canvas.style.fontSize = `${size}px`;
  /** @type {{x: number, y: number, width: number, height: number}[]} */
  const taken = [];
  for (const { text, x, y, degrees, room } of captions) {
    const length = (text.textContent ?? "").length * CHARACTER_WIDTH * size;
    const [across, down] = [Math.cos, Math.sin].map((side) => Math.abs(side((degrees * Math.PI) / 180)));
    const [width, height] = [length * across + size * down, length * down + size * across];
    const fits =
      length <= room &&
      taken.every(
        (box) => 2 * Math.abs(box.x - x) > box.width + width || 2 * Math.abs(box.y - y) > box.height + height,
      );
    if (fits) taken.push({ x, y, width, height });
    text.classList.toggle("crowded", !fits);
  }
}
