// Questions that must be answered before a change is made.

import { complete } from "./completion.js";
import { el, icon, showDialog } from "./dom.js";

/** Resolves to whether `action` was chosen. Enter keeps things as they are. */
export async function confirmed({ title, advice, action }) {
  const { dialog, cancel } = promptDialog("trash", title, el("p.muted", advice), "Keep", (close) =>
    el("button.danger", { type: "button", onclick: () => close(action) }, action),
  );
  cancel.autofocus = true;
  return (await showDialog(dialog)) === action;
}

/**
 * Resolves to the tag that was given, or to "". `optionsFor` completes it, and `offers` are tags
 * to pick with a click. `explain(tag)` gives the `advice` and the `action` for what is typed.
 */
export function askForTag({ title, value = "", optionsFor, offers = [], explain }) {
  const input = el("input", { "aria-label": "Tag", value, required: true, oninput: refresh });
  const [advice, submit] = [el("p.muted", { "aria-live": "polite" }), el("button.primary")];
  const list = optionsFor && complete(input, { optionsFor, choose: (option) => put(option.value) });
  const offer = (tag) =>
    el("button.chip.offer", { type: "button", onclick: () => put(tag) }, el("span.clip", tag));
  const content = [
    advice,
    el("div.box", input, list),
    offers.length > 0 && el("div.row", offers.map(offer)),
  ];
  const { dialog, form } = promptDialog("tag", title, content, "Cancel", () => submit);

  function put(tag) {
    input.value = tag;
    refresh();
    submit.focus();
  }

  async function refresh() {
    const typed = input.value.trim();
    const told = await explain(typed);
    if (typed !== input.value.trim()) return;
    [advice.textContent, submit.textContent] = [told.advice, told.action];
  }

  // Enter empties the field until its option has come, so the field is checked only after that.
  form.noValidate = true;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    await list?.settled();
    if (form.reportValidity()) dialog.close(input.value.trim());
  });
  refresh();
  const answer = showDialog(dialog);
  input.select();
  return answer;
}

function promptDialog(symbol, title, content, refusal, acceptance) {
  const close = (answer = "") => dialog.close(answer);
  const cancel = el("button", { type: "button", onclick: () => close() }, refusal);
  const buttons = el("div.row.end", cancel, acceptance(close));
  const form = el("form", el("span.emblem", icon(symbol)), el("h2", title), content, buttons);
  const dialog = el("dialog.prompt", { "aria-label": title }, form);
  return { dialog, form, cancel };
}
