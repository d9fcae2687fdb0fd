// Chips, and a field that holds a list of names as chips.

import { complete } from "./completion.js";
import { el, fill, iconButton } from "./dom.js";

/** `name` is what the button says it removes. */
export function removableChip(name, remove, content = el("span.clip", name)) {
  return el("span.chip.chosen", content, iconButton("close", `Remove ${name}`, remove));
}

/** `onchange` gets the names to `add` or to `remove`. */
export function chipField({ name, placeholder, optionsFor, onchange = () => {} }) {
  let values = [];
  const chips = el("span.contents");
  const input = el("input", { "aria-label": name, placeholder });
  const choose = ({ value }) => change([...values, value], { add: [value] });
  const list = complete(input, { optionsFor, choose, endsAtComma: () => true });

  function set(names) {
    values = [...new Set(names)];
    fill(chips, values.map(chip));
  }

  function chip(value) {
    return removableChip(value, () => {
      const others = values.filter((other) => other !== value);
      change(others, { remove: [value] });
      input.focus();
    });
  }

  function change(names, difference) {
    set(names);
    onchange(difference);
  }

  return {
    element: el("div.box", chips, input, list),
    set,
    enter: list.enter,
    add: (value) => choose({ value }),
    /** Put a name that was not saved back to be typed on, unless another is under way. */
    restore: (name) => (input.value ||= name),
    /** With whatever was typed and not yet entered. */
    values() {
      set([...values, input.value.trim()].filter(Boolean));
      input.value = "";
      return values;
    },
  };
}
