// Select mode: ticking items in the grid, and deleting them in one step.

import { stats } from "../shared/collection.js";
import { count, el, fill, icon, keyedButton, number, showDialog } from "../shared/dom.js";
import { deleteItems } from "../shared/edits.js";
import { toast } from "../shared/states.js";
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
  const bar = el(
    "div.tag-bar.editing",
    { role: "group", "aria-label": "Selection" },
    el("div.said", message, allButton),
    el("div.row", el("button", { onclick: flip }, "Done"), deleteButton),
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

  async function remove() {
    const [ids, own] = [ticks.items().map((item) => item.id), ticks];
    if (busy || !ids.length || !(await confirmDeletion(ids.length))) return;
    busy = true;
    render();
    const { deleted, error } = await deleteItems(ids);
    busy = false;
    render();
    const done = `Deleted ${count(deleted, "item")}.`;
    if (error) {
      return toast(`${deleted ? `${done} The others were not.` : "Nothing was deleted."} ${error}`);
    }
    toast(done);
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
    const said = ticked ? `${number(ticked)} selected` : "Tick the items to delete.";
    fill(message, busy ? "Deleting…" : said);
    const offer = grid.matches().length ? "Tick the matches shown" : "Tick all shown";
    allButton.firstChild.data = isAllTicked() ? "Untick all" : offer;
    deleteButton.firstChild.data = ticked ? `Delete ${count(ticked, "item")}` : "Delete";
    deleteButton.disabled = busy || !ticked;
  }

  function onKey(key) {
    const selecting = grid && { a: tickAll, delete: remove, backspace: remove, escape: flip };
    ({ s: flip, ...selecting })[key]?.();
  }

  render();
  return { toggle, bar, stop, onKey, isOn: () => Boolean(grid) };
}

async function confirmDeletion(items) {
  const title = `Delete ${count(items, "item")}?`;
  const advice =
    "The files stay on disk. The items leave the collection for good, with the tags and labels " +
    "that were given here. A file in a followed folder comes back only when it changes.";
  const button = (selector, name, more) =>
    el(selector, { type: "button", onclick: () => dialog.close(name), ...more }, name);
  const dialog = el(
    "dialog.prompt",
    { "aria-label": title },
    el(
      "form",
      el("span.emblem", icon("trash")),
      el("h2", title),
      el("p.muted", advice),
      el(
        "div.row.end",
        button("button", "Keep", { autofocus: true }),
        button("button.danger", "Delete"),
      ),
    ),
  );
  return (await showDialog(dialog)) === "Delete";
}
