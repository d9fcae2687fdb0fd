// Whether the key only reads. If so, the styles hide what is `.editing` and show `.locked` notices.

import { isRefusedAsReadOnly } from "./api.js";
import { el, icon } from "./dom.js";
import { askForKey, authorization, onKeyEntered } from "./key.js";

export function watchAccess() {
  onKeyEntered(check);
  check();
}

export function lockedNotice() {
  const onclick = () => askForKey("read_only_key");
  const unlock = el("button", { onclick }, "Enter the API key");
  return el("div.locked", icon("key"), el("span", "This key cannot make changes."), unlock);
}

async function check() {
  const key = authorization();
  const onlyReads = Boolean(key) && (await isRefusedAsReadOnly());
  if (key === authorization()) document.body.classList.toggle("read-only", onlyReads);
}
