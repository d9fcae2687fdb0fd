// The API key: asking for it, keeping it and forgetting it.

import { el, icon, showDialog } from "./dom.js";
import { forget, recall, remember } from "./storage.js";

const PROMPTS = {
  missing_key: [
    "This collection needs a key",
    "Enter the service’s API key, or its read-only key.",
  ],
  wrong_key: ["That key was not accepted", "Check it against SSMH_API_KEY or SSMH_READ_KEY."],
  read_only_key: ["Your key only reads", "To make changes, enter the service’s API key."],
};

const forgetButton = document.querySelector("#forget-key");
let key = recall("key") ?? "";
let asking = null;
let entered = () => {};

forgetButton.hidden = !key;
forgetButton.addEventListener("click", () => {
  forget("key");
  location.reload();
});

/** The header's value, or "". A header takes bytes, one to a character. */
export function authorization() {
  return key && `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}`;
}

export function onKeyEntered(listener) {
  entered = listener;
}

/** Resolves to whether a key was entered. Requests that are refused together share one dialog. */
export function askForKey(code) {
  asking ??= showDialog(keyDialog(...(PROMPTS[code] ?? PROMPTS.wrong_key))).then((answer) => {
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

function keyDialog(title, advice) {
  const field = el("input", { type: "password", required: true, autocomplete: "current-password" });
  const lasting = el("input", { type: "checkbox" });
  const onsubmit = (event) => {
    event.preventDefault();
    key = field.value.trim();
    forget("key");
    remember("key", key, { lasting: lasting.checked });
    forgetButton.hidden = !key;
    dialog.close("entered");
    entered();
  };
  const dialog = el(
    "dialog.prompt",
    { "aria-label": title },
    el(
      "form",
      { onsubmit },
      el("span.emblem", icon("key")),
      el("h2", title),
      el("p.muted", advice),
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
