// Text only ever enters the page as text nodes, so names and notes cannot become markup.

export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.filter((child) => child != null && child !== false));
  return node;
}

export const button = (label, onclick, attributes = {}) => el("button", { type: "button", onclick, ...attributes }, label);

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rebuilding a list that has not changed would take the keyboard's focus away.
export function fillWhenChanged(node, content, build) {
  const key = JSON.stringify(content);
  if (node.filledWith !== key) node.replaceChildren(...build());
  node.filledWith = key;
}

const colours = new Map();

// A theme colour in the form that a canvas takes.
export function colour(name) {
  if (!colours.has(name)) {
    const probe = document.body.appendChild(el("span"));
    probe.style.color = `var(--${name})`;
    colours.set(name, getComputedStyle(probe).color);
    probe.remove();
  }
  return colours.get(name);
}

export const forgetColours = () => colours.clear();

// The options of a menu, from a list of labels or from a label for each value.
export function options(labels) {
  const entries = Array.isArray(labels) ? labels.map((label) => [label, label]) : Object.entries(labels);
  return entries.map(([value, label]) => el("option", { value }, label));
}

// A choice that this browser keeps.
export const remember = (name, value) => localStorage.setItem(name, JSON.stringify(value));
export const remembered = (name) => JSON.parse(localStorage.getItem(name));
