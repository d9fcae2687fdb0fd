// One group in the Copies view: its copies side by side, and what trashing the others would do.

import { count, el, fill, icon, number, quoted } from "../shared/dom.js";
import { fileOf, preview, titleOf } from "../shared/preview.js";
import { compare } from "./comparison.js";
import { choose, isKept, planFor } from "./groups.js";

const FOLDED = 12;

/** `found` holds the group's items by id. `clear()` is called to trash those that are not kept. */
export function groupPanel(group, found, clear) {
  const items = group.flatMap((id) => found.get(id) ?? []);
  const list = el("ul.grid", items.slice(0, FOLDED).map(tile));
  const rest = items.length - FOLDED;
  const more = rest > 0 && el("button.link", { onclick: unfold }, `${number(rest)} more`);
  const outcome = el("p.muted.editing", { "aria-live": "polite" });
  const action = el("button.editing", { onclick: clear });
  const comparing = el("button", { onclick: () => open(0) }, "Compare");
  const element = el(
    "section.panel.copies",
    { "aria-label": `Copies of ${items.length ? titleOf(items[0]) : group[0]}`, tabindex: -1 },
    list,
    more,
    el("div.row.end", outcome, comparing, action),
  );

  function tile(item, place) {
    const [title, folder] = [titleOf(item), fileOf(item.id)?.folder];
    const onchange = ({ target }) => {
      choose(item.id, group, target.checked);
      render();
    };
    const box = el("input", { type: "checkbox", "aria-label": `Keep ${item.id}`, onchange });
    const opening = { "aria-label": `Compare ${item.id}`, onclick: () => open(place) };
    const line = (symbol, text) =>
      text ? el("span.line", { title: text }, icon(symbol), el("span.clip", text)) : null;
    return el(
      "li.tile",
      { "data-id": item.id },
      el("button.picture", opening, preview(item)),
      el("span.caption", el("span.clip", { title }, title)),
      line("folder", folder),
      line("tag", item.tags.join(", ")),
      el("label.row.editing", box, "Keep", !place && el("span.muted", "Best")),
    );
  }

  function unfold() {
    list.append(...items.slice(FOLDED).map((item, place) => tile(item, FOLDED + place)));
    more.remove();
    render();
    list.children[FOLDED].firstChild.focus();
  }

  async function open(place) {
    const chosen = await compare(items, place);
    if (!chosen) return;
    for (const id of group) choose(id, group, id === chosen.id);
    render();
  }

  function render() {
    const { heir, going, tags, labels, captions } = planFor(group, found);
    for (const each of list.children) {
      each.querySelector("input").checked = isKept(each.dataset.id, group);
    }
    const named = (noun, names) => `the ${noun}${names.length > 1 ? "s" : ""} ${quoted(names)}`;
    const left = [labels[0] && named("label", labels), captions[0] && named("caption", captions)];
    const unmoved = left.filter(Boolean).join(" or ");
    const effects = [
      tags[0] && `gains ${named("tag", tags)}`,
      unmoved && `does not get ${unmoved}`,
    ];
    const effect = effects.filter(Boolean).join(", but ");
    const said = [
      !heir && "Tick a copy to keep.",
      heir && !going.length && "All of these stay.",
      effect && `The copy that you keep ${effect}.`,
    ];
    fill(outcome, said.filter(Boolean).join(" "));
    fill(
      action,
      icon("trash"),
      going.length ? `Trash ${count(going.length, "copy", "copies")}` : "Trash",
    );
    action.disabled = !going.length;
  }

  element.hidden = items.length < 2;
  render();
  return element;
}
