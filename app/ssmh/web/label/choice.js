// The labels to choose from for one item: the model's guesses, recent ones, and any that is typed.

import { complete } from "../shared/completion.js";
import { bar, el, fill, icon, percent } from "../shared/dom.js";
import { labelOptions } from "../shared/names.js";

const DIGITS = 9;
const LIKELY = 0.5;

/**
 * The model's guess starts out ticked. The user's first pick replaces it, and later picks add or
 * remove, so one label is one key, and several need no modifier.
 */
export function labelChoice(item, { recent, albums, given, onchange }) {
  const scores = new Map(item.predicted_labels.map(({ label, score }) => [label, score]));
  const offered = [...new Set([...scores.keys(), ...recent])].slice(0, DIGITS);
  const guess = [...scores.keys()].filter((label, at) => !at || scores.get(label) > LIKELY);
  let picked = given.length ? new Set(given) : null;
  const labels = () => (picked ? [...picked] : guess);

  const rows = el("div.choices", { role: "group", "aria-label": "Labels" });
  const placeholder = offered.length ? "Another label" : "Name the first label";
  const input = el("input", { "aria-label": "Another label", placeholder });
  const choose = ({ value }) => pick(value, true);
  const list = complete(input, { optionsFor: (text) => labelOptions(text, albums), choose });

  function pick(label, wanted = !picked?.has(label)) {
    picked ??= new Set();
    picked[wanted ? "add" : "delete"](label);
    render();
    onchange();
  }

  function row(label, place) {
    const checked = String(labels().includes(label));
    return el(
      `button.choice${picked ? "" : ".guess"}`,
      { role: "checkbox", "aria-checked": checked, onclick: () => pick(label) },
      el("span.tick", icon("check")),
      el("span.clip", label),
      scores.has(label) && [bar(scores.get(label)), el("span.score", percent(scores.get(label)))],
      place < DIGITS && el("kbd", { "aria-hidden": "true" }, place + 1),
    );
  }

  function render() {
    offered.push(...labels().filter((label) => !offered.includes(label)));
    fill(rows, offered.map(row));
  }

  render();
  return {
    element: el("div.stack", rows, el("div.box", icon("plus"), input, el("kbd", "C"), list)),
    labels,
    /** What was typed and not yet entered. */
    draft: () => input.value.trim(),
    type: () => input.focus(),
    pickAt: (place) => place < offered.length && pick(offered[place]),
  };
}
