// A grid of items. It is one stop for the Tab key, and the arrow keys move within it.

import { el, fill, isShortcut } from "../shared/dom.js";
import { preview } from "../shared/preview.js";
import { go } from "../shared/route.js";
import { inputLink } from "./query.js";
import { candidateTile, tile } from "./tile.js";

/** With `ticks`, given now or to `select`, its items can be ticked. `rankedBy` is as for `tile`. */
export function itemGrid({ ticks, rankedBy }) {
  const element = el("ul.grid", { "aria-label": "Items", onkeydown, onfocusin });
  const items = [];
  const pictures = new Map(); // Used again when the items are ranked anew, so that none flickers.
  const placeOf = (id) => items.findIndex((item) => item.id === id);
  const stopAt = (place) => element.children[place]?.querySelector(".stop");
  const placeOfFocus = () => [...element.children].indexOf(document.activeElement.closest("li"));

  function onfocusin({ target }) {
    if (!target.matches(".stop")) return;
    element.querySelector("[tabindex='0']")?.setAttribute("tabindex", -1);
    target.tabIndex = 0;
  }

  function onkeydown(event) {
    if (!isShortcut(event)) return;
    const place = placeOfFocus();
    const columns = getComputedStyle(element).gridTemplateColumns.split(" ").length;
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
    if (step) stopAt(place + step)?.focus();
    else if (event.key === "m") go(inputLink({ like: items[place].id }));
    else if (event.key === "Enter" && ticks) element.children[place].querySelector(".open").click();
    else return;
    event.preventDefault();
  }

  function keepReachable() {
    if (!element.querySelector("[tabindex='0']")) stopAt(0)?.setAttribute("tabindex", 0);
  }

  function tileOf(item) {
    if (!item.has_thumbnail || !pictures.has(item.id)) pictures.set(item.id, preview(item));
    const picture = pictures.get(item.id);
    if (ticks) return candidateTile(item, picture, ticks.box(item, items));
    return tile(item, picture, rankedBy);
  }

  /** If the focus loses its tile, it stays at that place, whichever item is there afterwards. */
  function redraw(change) {
    const focused = placeOfFocus();
    change();
    keepReachable();
    if (focused < 0 || placeOfFocus() >= 0) return;
    stopAt(Math.min(focused, items.length - 1))?.focus({ preventScroll: true });
  }

  /** Items that are there already are left out: a write between two pages can shift the ranks. */
  function append(page) {
    const present = new Set(items.map((item) => item.id));
    const added = page.filter((item) => !present.has(item.id));
    items.push(...added);
    element.append(...added.map(tileOf));
    keepReachable();
  }

  return {
    element,
    items,
    placeOf,
    focus: (id, options) => stopAt(placeOf(id))?.focus(options),
    /** Focus an item that is on the screen, unless one has the focus. */
    focusInView() {
      const covered = document.querySelector(".search-top")?.getBoundingClientRect().bottom ?? 0;
      const isClear = (each) => each.getBoundingClientRect().top >= covered;
      const place = [...element.children].findIndex(isClear);
      if (placeOfFocus() < 0) stopAt(Math.max(place, 0))?.focus({ preventScroll: true });
    },
    append,
    select(given) {
      ticks = given;
      redraw(() => fill(element, items.map(tileOf)));
    },
    /** As `replace`, but the tile of an unchanged item is not touched, and keeps its focus. */
    merge(page) {
      const fresh = new Map(page.map((item) => [item.id, JSON.stringify(item)]));
      const isSame = (item) => fresh.get(item.id) === JSON.stringify(item);
      const tiles = new Map(items.map((item, place) => [item.id, element.children[place]]));
      redraw(() => {
        for (const { id } of items.filter((item) => !isSame(item))) {
          tiles.get(id).remove();
          tiles.delete(id);
          pictures.delete(id); // Its file may hold another picture by now.
        }
        items.splice(0, Infinity, ...page);
        items.forEach((item, place) => {
          const [wanted, there] = [tiles.get(item.id) ?? tileOf(item), element.children[place]];
          if (wanted !== there) element.insertBefore(wanted, there ?? null);
        });
      });
    },
    /** What is ticked stays in view, ahead of a page that lacks it. */
    replace(page) {
      const ranked = new Set(page.map((item) => item.id));
      const held = ticks?.items().filter((item) => !ranked.has(item.id)) ?? [];
      redraw(() => {
        items.length = 0;
        fill(element);
        append([...held, ...page]);
      });
    },
    update({ id, labels, tags }) {
      const place = placeOf(id);
      if (place < 0) return;
      Object.assign(items[place], { labels, tags });
      ticks?.review(items[place]);
      redraw(() => element.children[place].replaceWith(tileOf(items[place])));
    },
    /** Returns how many of them were there. */
    remove(ids) {
      const doomed = new Set(ids);
      const gone = items.filter((item) => doomed.has(item.id));
      redraw(() => {
        for (let place = items.length - 1; place >= 0; place--) {
          if (!doomed.has(items[place].id)) continue;
          items.splice(place, 1);
          element.children[place].remove();
        }
      });
      ticks?.remove(gone);
      return gone.length;
    },
  };
}

export function placeholderGrid(tiles) {
  const blank = () => el("li.tile", el("span.preview"), el("span.caption"));
  return el("ul.grid.loading", { "aria-hidden": "true" }, Array.from({ length: tiles }, blank));
}
