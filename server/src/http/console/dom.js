// Builds the page. Text only ever becomes a text node, and the server's policy forbids every way of parsing markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} [className]
 * @param {...(Node | string)} children
 */
export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} [attributes]
 * @param {...(Node | string)} children
 */
export function shape(tag, attributes = {}, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * @param {string} className
 * @param {Node | string} content
 * @param {() => void} onClick
 */
export function button(className, content, onClick) {
  return Object.assign(element("button", className, content), { onclick: onClick });
}

/**
 * For a button whose action must not happen twice, and for one that can appear under the pointer between two clicks.
 * @param {() => void} action
 */
export function onFirstClick(action) {
  return (/** @type {MouseEvent} */ event) => void (event.detail <= 1 && action());
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Leaves an equal text alone, so that a selection survives.
 * @param {Element} target
 * @param {string} text
 */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** @type {(light: Element, text: string, isOn?: boolean) => void} */
export function setLight(light, text, isOn = false) {
  setText(light, text);
  light.classList.toggle("on", isOn);
}

/**
 * Keeps the children that stay, and with them focus, selection and running animations.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function setChildren(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  children.forEach((child, at) => {
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
  });
}

/**
 * Draws the eye to what has just changed.
 * @param {Element} target
 */
export function flash(target) {
  target.classList.add("fresh");
  for (const animation of target.getAnimations()) animation.currentTime = 0;
  target.addEventListener("animationend", () => target.classList.remove("fresh"), { once: true });
}

/** @type {Map<string, number>} */
const colours = new Map();
const COLOURS = 8;

/**
 * A label keeps its colour for as long as the page is open.
 * @param {string} label
 */
export function colourClass(label) {
  if (!colours.has(label)) colours.set(label, colours.size % COLOURS);
  return `colour-${colours.get(label)}`;
}

/**
 * Waits, and then goes on waiting while nobody can see the page.
 * @param {number} milliseconds
 */
export async function rest(milliseconds) {
  await new Promise((resolve) => setTimeout(resolve, milliseconds));
  if (document.hidden) await new Promise((wake) => document.addEventListener("visibilitychange", wake, { once: true }));
}

/**
 * Calls `onDelay` if the work takes longer than `milliseconds`.
 * @template T
 * @param {Promise<T>} work
 * @param {number} milliseconds
 * @param {() => void} onDelay
 */
export function watched(work, milliseconds, onDelay) {
  const timer = setTimeout(onDelay, milliseconds);
  return work.finally(() => clearTimeout(timer));
}
