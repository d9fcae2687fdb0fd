// A text field with a list of options under it, after the ARIA combobox pattern.

import { el, fill, icon } from "./dom.js";

let lists = 0;

/**
 * Returns the list, for the caller to place. `optionsFor(text)` gives `{ value, icon, note }`s,
 * of which Enter takes the first unless another is highlighted; `choose` gets it.
 * A comma does the same where `endsAtComma(text)`. The list's `enter()` takes what is typed as
 * Enter would, and its `settled()` waits for `choose`.
 */
export function complete(input, { optionsFor, choose, endsAtComma = () => false }) {
  const list = el("ul.options", { id: `options-${++lists}`, role: "listbox", hidden: true });
  let shown = { text: "", options: [] };
  let active = 0;
  let choosing = Promise.resolve();
  const typed = () => input.value.trim();

  function show(text, options) {
    shown = { text, options };
    fill(list, options.map(row));
    list.hidden = !options.length;
    input.ariaExpanded = String(!list.hidden);
    highlight(0);
  }

  function row(option, place) {
    const onmousedown = (event) => event.preventDefault(); // Or the field would lose the focus.
    return el(
      "li",
      { id: `${list.id}-${place}`, role: "option", onmousedown, onclick: () => take([option]) },
      icon(option.icon),
      el("span.clip", option.value),
      el("small", option.note),
    );
  }

  function highlight(place) {
    active = place;
    [...list.children].forEach((each, at) => (each.ariaSelected = String(at === place)));
    input.setAttribute("aria-activedescendant", list.children[place]?.id ?? "");
    list.children[place]?.scrollIntoView({ block: "nearest" });
  }

  async function suggest() {
    const text = typed();
    const options = text ? await optionsFor(text) : [];
    if (text === typed() && document.activeElement === input) show(text, options);
  }

  // A quick typist is ahead of the list, so the options may still be on their way.
  function take(options) {
    input.value = "";
    show("", []);
    choosing = Promise.all([options, choosing]).then(([[first]]) => first && choose(first));
  }

  function enter() {
    const text = typed();
    if (text) take(shown.text === text ? [shown.options[active]] : optionsFor(text));
  }

  function onKey(event) {
    const text = typed();
    const { length } = shown.options;
    if (event.isComposing || !text) return;
    if (event.key === "Enter" || (event.key === "," && endsAtComma(text))) {
      enter();
    } else if (event.key === "ArrowDown" || event.key === "ArrowUp") {
      if (length) highlight((active + length + (event.key === "ArrowUp" ? -1 : 1)) % length);
      else suggest();
    } else if (event.key === "Escape") {
      if (!length) input.value = "";
      show("", []);
    } else {
      return;
    }
    event.preventDefault();
  }

  Object.assign(input, { role: "combobox", autocomplete: "off", spellcheck: false });
  Object.assign(input, { autocapitalize: "off", ariaAutoComplete: "list", ariaExpanded: "false" });
  input.setAttribute("aria-controls", list.id);
  input.addEventListener("input", suggest);
  input.addEventListener("keydown", onKey);
  input.addEventListener("blur", () => show("", []));
  return Object.assign(list, { enter, settled: () => choosing });
}
