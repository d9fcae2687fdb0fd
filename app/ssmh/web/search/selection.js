// Select mode: ticking items in the grid, and tagging, untagging or deleting them in one step.

import { modalityFor, stats } from "../shared/collection.js";
import { count, el, fill, icon, keyedButton, number } from "../shared/dom.js";
import { confirmed } from "../shared/prompt.js";
import { trash } from "../trash/moves.js";
import { chooseTag, retag } from "./retagging.js";
import { tickList } from "./ticks.js";

/** `currentGrid()` gives the grid to select in. A selection ends with `stop()`. */
export function selection(currentGrid) {
  const toggle = el(
    "button.editing",
    { "aria-keyshortcuts": "S", onclick: flip },
    icon("check"),
    "Select",
  );
  const message = el("p", { role: "status" });
  const allButton = keyedButton("button.quiet", "", "A", tickAll);
  const deleteButton = keyedButton("button.danger", "", "Delete", remove);
  const tagButton = keyedButton("button", "Tag", "T", () => tag("add"));
  const untagButton = keyedButton("button", "Untag", "R", () => tag("remove"));
  const bar = el(
    "div.tag-bar.editing",
    { role: "group", "aria-label": "Selection" },
    el("div.said", message, allButton),
    el("div.row", el("button", { onclick: flip }, "Done"), tagButton, untagButton, deleteButton),
  );
  let grid = null;
  let ticks = null;
  let busy = false;

  function flip() {
    if (grid) {
      const hadFocus = bar.contains(document.activeElement);
      stop();
      if (hadFocus) toggle.focus({ preventScroll: true });
    } else if (stats.writable && !toggle.hidden) {
      [grid, ticks] = [currentGrid(), tickList(render)];
      grid.select(ticks);
      grid.focusInView();
      render();
    }
  }

  function stop() {
    grid?.select(null);
    grid = ticks = null;
    render();
  }

  /** Only what has been loaded, so that nothing is deleted that could not have been seen. */
  function tickAll() {
    if (isAllTicked()) ticks.clear();
    else ticks.add(all());
  }

  /** Where there are matches, the others are not what was asked for. */
  function all() {
    return grid.matches().length ? grid.matches() : grid.items;
  }

  function isAllTicked() {
    const ticked = new Set(ticks.items().map((item) => item.id));
    return grid.items.length > 0 && all().every((item) => ticked.has(item.id));
  }

  async function whileBusy(work) {
    busy = true;
    render();
    const outcome = await work();
    busy = false;
    render();
    return outcome;
  }

  /** The ticks stay, for another tag. */
  async function tag(way) {
    const items = ticks.items();
    const name = !busy && items.length && modalityFor("tags") && (await chooseTag(items, way));
    if (!name) return;
    const ids = items.map((item) => item.id);
    await whileBusy(() => retag(ids, way, name));
    if (document.activeElement === document.body) grid?.focusInView();
  }

  async function remove() {
    const [ids, own] = [ticks.items().map((item) => item.id), ticks];
    const title = `Delete ${count(ids.length, "item")}?`;
    const advice = "They go to the trash, from where you can restore them. No file is touched.";
    if (busy || !ids.length || !(await confirmed({ title, advice, action: "Delete" }))) return;
    if (!(await whileBusy(() => trash(ids)))) return;
    if (ticks !== own) return;
    stop();
    toggle.focus({ preventScroll: true }); // The next page may not be there yet.
    currentGrid().focusInView();
  }

  function render() {
    toggle.ariaPressed = String(Boolean(grid));
    bar.hidden = !grid;
    if (!grid) return;
    const ticked = ticks.items().length;
    const said = ticked ? `${number(ticked)} selected` : "Tick some items.";
    fill(message, busy ? "Saving…" : said);
    const offer = grid.matches().length ? "Tick the matches shown" : "Tick all shown";
    allButton.firstChild.data = isAllTicked() ? "Untick all" : offer;
    deleteButton.firstChild.data = ticked ? `Delete ${count(ticked, "item")}` : "Delete";
    tagButton.hidden = untagButton.hidden = !modalityFor("tags");
    for (const each of [tagButton, untagButton, deleteButton]) each.disabled = busy || !ticked;
  }

  function onKey(key, event) {
    const tagging = { t: () => tag("add"), r: () => tag("remove") };
    const selecting = { a: tickAll, delete: remove, backspace: remove, escape: flip, ...tagging };
    if (grid && key in tagging) event.preventDefault(); // Or it would be typed in the dialog.
    ({ s: flip, ...(grid && selecting) })[key]?.();
  }

  render();
  return { toggle, bar, stop, onKey, isOn: () => Boolean(grid) };
}
