// Everything reaches the page as a text node, so a name in a user's file can never be markup.

export const $ = (selector) => document.querySelector(selector);

/** An element, from "tag.class.class", its properties, and its children. */
export function h(spec, properties, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = Object.assign(document.createElement(tag || "div"), properties);
  element.classList.add(...classes.filter(Boolean));
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

let toastTimer;
export function toast(text) {
  Object.assign($("#toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("#toast").hidden = true), 6000);
}

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
