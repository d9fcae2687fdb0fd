// Which items of a grid are ticked. The ticks outlast a new ranking of the grid.

import { el } from "../shared/dom.js";
import { sameName } from "../shared/names.js";
import { titleOf } from "../shared/preview.js";

/** With a `tag`, the items are candidates for it. */
export function tickList(onchange, tag = null) {
  const ticked = new Map();
  const boxes = new Map();
  let last = null;

  function set(item, wanted) {
    if (wanted) ticked.set(item.id, item);
    else ticked.delete(item.id);
    if (boxes.has(item.id)) boxes.get(item.id).checked = wanted;
  }

  function setAll(items, wanted) {
    for (const item of items) set(item, wanted);
    onchange();
  }

  /** With Shift, everything from the last click to this one follows it. `items` are the grid's. */
  function box(item, items) {
    const onclick = ({ shiftKey, target }) => {
      const here = items.indexOf(item);
      const from = shiftKey && items.includes(last) ? items.indexOf(last) : here;
      last = item;
      setAll(items.slice(Math.min(from, here), Math.max(from, here) + 1), target.checked);
    };
    const name = { "aria-label": titleOf(item), title: titleOf(item) };
    const state = { checked: ticked.has(item.id), tabindex: -1 };
    boxes.set(item.id, el("input.stop", { type: "checkbox", ...name, ...state, onclick }));
    if (ticked.has(item.id)) ticked.set(item.id, item);
    return boxes.get(item.id);
  }

  return {
    box,
    items: () => [...ticked.values()],
    add: (items) => setAll(items, true),
    remove: (items) => setAll(items, false),
    clear: () => setAll([...ticked.values()], false),
    /** An item that was given the tag in its own view is no candidate any more. */
    review(item) {
      if (tag && item.tags.some((each) => sameName(each, tag))) setAll([item], false);
    },
  };
}
