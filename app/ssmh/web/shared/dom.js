// Building elements. Strings only ever become text nodes, so users' text cannot become markup.

import { scoped } from "./scope.js";

const SVG = "http://www.w3.org/2000/svg";

/**
 * `el("a.chip.large", { href, onclick }, ...children)`. The attributes may be left out.
 * Attributes and children that are false, null or undefined are skipped. A link that starts with
 * "?" stays in the collection, in a new tab too.
 */
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "href" && /^\?/.test(value)) element.href = scoped(value);
    else if (isGiven(value)) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

/** Replace an element's children. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(isGiven));
  return element;
}

/** Set text only if it differs. Rewriting it would lose its selection and read it aloud again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Show a dialog until it is closed. Resolves to its `returnValue`. */
export function showDialog(dialog) {
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue);
    });
  });
}

/** One of the symbols in index.html. */
export function icon(name) {
  const [svg, use] = ["svg", "use"].map((tag) => document.createElementNS(SVG, tag));
  svg.classList.add("icon");
  svg.ariaHidden = "true";
  use.setAttribute("href", `#${name}`);
  return fill(svg, use);
}

export function iconButton(name, title, onclick) {
  return el("button.round", { type: "button", title, "aria-label": title, onclick }, icon(name));
}

/** A button that shows the key which does the same. */
export function keyedButton(selector, name, key, onclick) {
  const hint = el("kbd", { "aria-hidden": "true" }, key === "Delete" ? "Del" : key);
  return el(selector, { onclick, "aria-keyshortcuts": key }, name, hint);
}

/** A bar that is filled to a share between 0 and 1. */
export function bar(share) {
  const element = el("span.bar");
  element.style.setProperty("--share", share);
  return element;
}

export const number = (value) => value.toLocaleString("en");
export const count = (value, one, many = `${one}s`) =>
  `${number(value)} ${value === 1 ? one : many}`;
export const percent = (share) => `${Math.round(100 * share)}%`;
export const quoted = (words) => words.map((word) => `“${word}”`).join(", ");

function isGiven(value) {
  return value !== false && value !== null && value !== undefined;
}
