// Every text reaches the page through these, as text nodes. Nothing is ever parsed as markup.

export const find = (selector) => document.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Writes only a change, so that neither a screen reader nor a text selection is disturbed by a refresh. */
export function write(target, text) {
  const node = typeof target === "string" ? find(target) : target;
  if (node.textContent !== text) node.textContent = text;
}

export function notify(selector, text) {
  write(selector, text || "");
  find(selector).hidden = !text;
}

export function fill(bar, share) {
  bar.style.width = `${100 * Math.min(1, share || 0)}%`;
  return bar;
}

const drawn = new WeakMap();

/**
 * Gives `parent` one child for each item, in order. The child of an unchanged item stays, and keeps the focus.
 * If the focused child goes, the focus moves to the same button of the child that takes its place.
 */
export function showList(parent, items, make) {
  const focus = focusIn(parent);
  const before = drawn.get(parent) ?? new Map();
  const after = new Map();
  for (const item of items) {
    const key = JSON.stringify(item);
    after.set(key, before.get(key) ?? make(item));
  }
  for (const [key, child] of before) if (!after.has(key)) child.remove();
  [...after.values()].forEach((child, place) => {
    if (parent.children[place] !== child) parent.insertBefore(child, parent.children[place] ?? null);
  });
  drawn.set(parent, after);
  if (focus && !parent.contains(document.activeElement)) restore(parent, focus);
}

function focusIn(parent) {
  const place = [...parent.children].findIndex((child) => child.contains(document.activeElement));
  if (place < 0) return null;
  const child = parent.children[place];
  return { place, id: child.dataset.id, button: [...child.querySelectorAll("button")].indexOf(document.activeElement) };
}

function restore(parent, { place, id, button }) {
  const children = [...parent.children];
  const heir = children.find((child) => child.dataset.id === id) ?? children[place] ?? children.at(-1);
  const target = heir?.querySelectorAll("button")[button] ?? find("#selection .scroll");
  target?.focus({ preventScroll: true });
}
