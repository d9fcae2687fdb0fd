// The labels to choose from for one item: the model's guesses, recent ones, and any that is typed.

import { complete } from "../shared/completion.js";
import { bar, el, fill, icon, percent } from "../shared/dom.js";
import { labelOptions } from "../shared/names.js";
import { recall, remember } from "../shared/storage.js";

const DIGITS = 9;
const DIGITS_FOR_OFFERS = 6; // The others are left for labels that the user picks.
const LIKELY = 0.5;

/** The labels of the keys 1 to 9. A label keeps its key for as long as the tab is open. */
const keyed = recall("keys") ?? [];

function giveKeys(labels, limit) {
  for (const label of labels) if (keyed.length < limit && !keyed.includes(label)) keyed.push(label);
  remember("keys", keyed);
}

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

  function row(label) {
    const digit = keyed.indexOf(label) + 1;
    const checked = String(labels().includes(label));
    return el(
      `button.choice${picked ? "" : ".guess"}`,
      { role: "checkbox", "aria-checked": checked, onclick: () => pick(label) },
      el("span.tick", icon("check")),
      el("span.clip", label),
      scores.has(label) && [bar(scores.get(label)), el("span.score", percent(scores.get(label)))],
      digit > 0 && el("kbd", { "aria-hidden": "true" }, digit),
    );
  }

  function render() {
    offered.push(...labels().filter((label) => !offered.includes(label)));
    giveKeys(picked ?? [], DIGITS);
    giveKeys(offered, DIGITS_FOR_OFFERS);
    const inOrder = new Set([...keyed.filter((label) => offered.includes(label)), ...offered]);
    fill(rows, [...inOrder].map(row));
  }

  render();
  return {
    element: el("div.stack", rows, el("div.box", icon("plus"), input, el("kbd", "C"), list)),
    labels,
    /** What was typed and not yet entered. */
    draft: () => input.value.trim(),
    type: () => input.focus(),
    pickKey: (digit) => digit <= keyed.length && pick(keyed[digit - 1]),
    /** Move the focus by so many rows, from outside them to the first or the last. */
    move(by) {
      const all = [...rows.children];
      const from = all.indexOf(document.activeElement);
      all.at(from < 0 ? Math.min(by, 0) : (from + by) % all.length)?.focus();
    },
  };
}
