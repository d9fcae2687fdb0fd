// The API key: asking for it, keeping it and forgetting it.

import { el, icon, showDialog } from "./dom.js";
import { send } from "./http.js";
import { forget, recall, remember } from "./storage.js";

const PROMPTS = {
  missing_key: [
    "This collection needs a key",
    "Enter the service’s API key, or its read-only key.",
  ],
  wrong_key: ["That key was not accepted", "Check it against SSMH_API_KEY or SSMH_READ_KEY."],
  read_only_key: ["Your key only reads", "To make changes, enter the service’s API key."],
};
export const KEY_ERRORS = Object.keys(PROMPTS);

/** The key in use, or "". */
export let key = recall("key") ?? "";

const forgetButton = document.querySelector("#forget-key");
let asking = null;
let entered = () => {};

forgetButton.hidden = !key;
forgetButton.addEventListener("click", () => {
  forget("key");
  location.reload();
});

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
    const { writable } = await (await send("stats", {}, typed)).json();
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
    key = typed;
    forget("key");
    remember("key", key, { lasting: lasting.checked });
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
