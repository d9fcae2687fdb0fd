// What stands in for content: empty, loading and error states, and passing messages.

import { modalityFor } from "./collection.js";
import { el, fill, icon } from "./dom.js";
import { library } from "./library.js";
import { collection, DEFAULT } from "./scope.js";

const TOAST_MILLISECONDS = 6000;
const toastElement = document.querySelector("#toast");
let toastTimer;

export function state(symbol, title, advice, ...actions) {
  return el(
    "div.state",
    el("span.emblem", icon(symbol)),
    el("h2", title),
    advice && el("p.muted", advice),
    el("div.row", actions),
  );
}

export function errorState(title, error, retry) {
  const again = el("button", { onclick: retry }, "Try again");
  const element = state("alert", title, error.message, again);
  element.classList.add("failed");
  element.role = "alert";
  return element;
}

export function loadingState(text) {
  return el("div.state.loading", { role: "status" }, el("span.spinner"), el("p.muted", text));
}

export function emptyCollection() {
  if (!modalityFor("picture")) {
    return state("layers", "The collection is empty", "It takes its items through the API.");
  }
  const add = el("a.button.primary", { href: "?view=add" }, "Add pictures");
  const advice = library.following
    ? "Photos in the followed folder appear here as they are read."
    : collection === DEFAULT &&
      "To search a folder of photos, start the service with “ssmh serve FOLDER”.";
  return state("picture", "The collection is empty", advice, add);
}

export function notice(symbol, ...content) {
  return el("div.notice", icon(symbol), el("div.row", content));
}

/** With `undo`, it has a button that calls it, and stays longer. */
export function toast(message, undo) {
  const hide = () => toastElement.togglePopover(false);
  const onclick = () => {
    hide();
    undo();
  };
  clearTimeout(toastTimer);
  hide(); // Showing it again puts it above any open dialog.
  toastElement.togglePopover(true);
  fill(toastElement, el("span", message), undo && el("button.link", { onclick }, "Undo"));
  toastTimer = setTimeout(hide, TOAST_MILLISECONDS * (undo ? 3 : 1));
}
