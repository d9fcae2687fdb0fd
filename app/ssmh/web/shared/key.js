// The API key: asking for it, keeping it and forgetting it.

import { el, icon, showDialog } from "./dom.js";
import { send } from "./http.js";
import { collection, homeOf, named } from "./scope.js";
import { forget, recall, remember } from "./storage.js";

const PROMPTS = {
  missing_key: [
    "This collection needs a key",
    "Enter a collection’s own key, or one of the service’s.",
  ],
  wrong_key: ["That key was not accepted", "It may be mistyped, or it was revoked."],
  read_only_key: ["Your key only reads", "To make changes, enter a key that may write."],
};
export const KEY_ERRORS = Object.keys(PROMPTS);
const SERVICE = { within: null };

/** The key in use, or "". */
export let key = recall("key") ?? recall("key", SERVICE) ?? "";

const forgetButton = document.querySelector("#forget-key");
let asking = null;
let entered = () => {};

forgetButton.hidden = !key;
forgetButton.addEventListener("click", () => {
  forget("key");
  forget("key", SERVICE);
  location.reload();
});

/** If the address names no collection and no key opens it, the one whose key was entered last. */
export function keyedCollection() {
  const within = !named && !key && recall("keyed", SERVICE);
  return within && recall("key", { within }) ? within : null;
}

/** The collection that a key names as its own, or null for a key of the service. */
const ownerOf = (typed) => typed.match(/^ssmh\.([\w-]+)\.[\w-]{43}$/)?.[1] ?? null;

export function onKeyEntered(listener) {
  entered = listener;
}

/** Resolves to whether a key was entered. Requests that are refused together share one dialog. */
export function askForKey(code) {
  asking ??= showDialog(keyDialog(code)).then((answer) => {
    asking = null;
    return answer === "entered";
  });
  return asking;
}

/** Shown in place of controls that the key may not use. */
export function lockedNotice() {
  const onclick = () => askForKey("read_only_key");
  const unlock = el("button", { onclick }, "Enter the API key");
  return el("div.locked", icon("key"), el("span", "This key cannot make changes."), unlock);
}

/** Why a key will not do, as a title and advice, or null if it will. */
async function objectionTo(typed, { writing }) {
  try {
    const within = ownerOf(typed) ?? collection;
    const { writable } = await (await send("stats", { within }, typed)).json();
    return writing && !writable ? ["That key only reads", PROMPTS.read_only_key[1]] : null;
  } catch (error) {
    if (KEY_ERRORS.includes(error.code)) return PROMPTS.wrong_key;
    // The service gives its other errors, such as having no model, only once a key has passed.
    const isUnchecked = ["unreachable", "bad_answer"].includes(error.code);
    return isUnchecked ? ["The key cannot be checked", error.message] : null;
  }
}

/** It stays open, and the key in use stays, until the service has accepted another. */
function keyDialog(code) {
  const [title, advice] = [el("h2", PROMPTS[code][0]), el("p.muted", PROMPTS[code][1])];
  const field = el("input", { type: "password", required: true, autocomplete: "current-password" });
  const lasting = el("input", { type: "checkbox" });
  const onsubmit = async (event) => {
    event.preventDefault();
    const typed = field.value.trim();
    const objection = await objectionTo(typed, { writing: code === "read_only_key" });
    if (!dialog.open) return;
    if (objection) {
      [title.textContent, advice.textContent] = objection;
      field.focus();
      return field.select();
    }
    const within = ownerOf(typed);
    if (!within) forget("key"); // Or this collection's own would come first after a reload.
    remember("key", typed, { within, lasting: lasting.checked });
    if (within) remember("keyed", within, { ...SERVICE, lasting: lasting.checked });
    if (within && within !== collection) return location.replace(homeOf(within));
    key = typed;
    forgetButton.hidden = !key;
    dialog.close("entered");
    entered();
  };
  const dialog = el(
    "dialog.prompt",
    { "aria-label": title.textContent },
    el(
      "form",
      { onsubmit },
      el("span.emblem", icon("key")),
      el("div.stack", { "aria-live": "assertive" }, title, advice),
      el("label.field", "Key", field),
      el("label.row", lasting, "Remember it on this device"),
      el(
        "div.row.end",
        el("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
        el("button.primary", "Unlock"),
      ),
    ),
  );
  return dialog;
}
