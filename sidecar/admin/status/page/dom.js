// Builds and updates nodes. A string only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean>} Attributes */

const SVG_TAGS = new Set(['svg', 'path', 'rect', 'title']);

/** @param {Child[]} children */
function present(children) {
  return children.flatMap((child) => (child ? [child] : []));
}

/**
 * @param {string} selector A tag and its classes, as in "p.quiet".
 * @param {Attributes} attributes
 * @param {...Child} children
 */
export function element(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split('.');
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag);
  node.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...present(children));
  return node;
}

/** @type {(selector: string, ...children: Child[]) => Element} */
export const tag = (selector, ...children) => element(selector, {}, ...children);

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(id: string) => HTMLInputElement} */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @type {(event: Event, attribute: string) => string | null} The attribute, at or above its target. */
export const attributeAt = ({ target }, attribute) =>
  /** @type {Element} */ (target).closest(`[${attribute}]`)?.getAttribute(attribute) ?? null;

/** @type {(old: ChildNode, next: ChildNode) => void} */
function patch(old, next) {
  if (old.isEqualNode(next)) return;
  const alike = old instanceof Element && next instanceof Element && old.tagName === next.tagName;
  if (!alike) return old.replaceWith(next);
  for (const name of old.getAttributeNames())
    if (!next.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of next.attributes) old.setAttribute(name, value);
  show(old, ...next.childNodes);
}

/**
 * Changes only what differs, so that focus, selected text and a click under way outlive a poll.
 * @param {Element} parent
 * @param {...Child} children
 */
export function show(parent, ...children) {
  const olds = [...parent.childNodes];
  const nexts = [...tag('div', ...children).childNodes];
  for (const old of olds.slice(nexts.length)) old.remove();
  for (const [index, next] of nexts.entries()) {
    if (index < olds.length) patch(olds[index], next);
    else parent.append(next);
  }
}

/** @type {(headings: string[], rows: Child[][]) => Element} */
export const table = (headings, rows) =>
  tag(
    'table',
    tag('thead', tag('tr', ...headings.map((heading) => tag('th', heading)))),
    tag('tbody', ...rows.map((cells) => tag('tr', ...cells.map((cell) => tag('td', cell))))),
  );

/** @type {(pairs: readonly (readonly [string, unknown])[]) => Element} */
export const facts = (pairs) =>
  tag('dl', ...pairs.flatMap(([name, value]) => [tag('dt', name), tag('dd', String(value))]));

/** @type {(list: { items: readonly unknown[], total: number }) => Child} */
export const more = ({ items, total }) =>
  total > items.length && tag('p.more', `and ${(total - items.length).toLocaleString('en')} more`);
