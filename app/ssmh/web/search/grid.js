// A grid of items. It is one stop for the Tab key, and the arrow keys move within it.

import { el, fill } from "../shared/dom.js";
import { shortcut } from "../shared/input.js";
import { preview } from "../shared/preview.js";
import { go } from "../shared/route.js";
import { linkForKey } from "./examples.js";
import { matchBreak } from "./matches.js";
import { candidateTile, tile } from "./tile.js";

/**
 * With `ticks`, given now or to `select`, its items can be ticked. `marks` are as for `tile`.
 * If it is `divided`, a break stands between the matches and the other hits.
 */
export function itemGrid({ ticks, marks, divided }) {
  const element = el("ul.grid", { "aria-label": "Items", onkeydown, onfocusin });
  const tiles = element.getElementsByClassName("tile");
  const divider = el("li.break");
  const items = [];
  const pictures = new Map(); // Used again when the items are ranked anew, so that none flickers.
  const placeOf = (id) => items.findIndex((item) => item.id === id);
  const stopAt = (place) => tiles[place]?.querySelector(".stop");
  const placeOfFocus = () => [...tiles].indexOf(document.activeElement.closest("li"));
  const matches = () => (divided ? items.filter((item) => item.match) : []);
  const topOf = (id) => tiles[placeOf(id)]?.getBoundingClientRect().top;

  /** The first item that is on the screen and clear of the search box, or `preferred` if that is. */
  function inView(preferred) {
    const covered = document.querySelector(".search-top")?.getBoundingClientRect().bottom ?? 0;
    const isClear = (each) => {
      const top = each?.getBoundingClientRect().top;
      return top >= covered && top < innerHeight;
    };
    if (isClear(tiles[placeOf(preferred)])) return preferred;
    return items[Math.max([...tiles].findIndex(isClear), 0)]?.id;
  }

  function onfocusin({ target }) {
    if (!target.matches(".stop")) return;
    element.querySelector("[tabindex='0']")?.setAttribute("tabindex", -1);
    target.tabIndex = 0;
  }

  function onkeydown(event) {
    const key = shortcut(event);
    if (!key) return;
    const place = placeOfFocus();
    const step = { arrowleft: -1, arrowright: 1 }[key];
    const rows = { arrowup: -1, arrowdown: 1 }[key];
    const link = linkForKey(key, items[place].id);
    if (step) stopAt(place + step)?.focus();
    else if (rows) stopAt(inNextRow(place, rows))?.focus();
    else if (link) go(link);
    else if (key === "enter" && ticks) tiles[place].querySelector(".open").click();
    else return;
    event.preventDefault();
  }

  /** The place of the nearest tile in the row above or below. Rows before a break may be short. */
  function inNextRow(from, direction) {
    const top = (place) => tiles[place]?.offsetTop;
    const apart = (place) => Math.abs(tiles[place].offsetLeft - tiles[from].offsetLeft);
    let place = from;
    while (top(place) === top(from)) place += direction;
    const isNearer = (next) => top(next) === top(place) && apart(next) < apart(place);
    while (tiles[place] && isNearer(place + direction)) place += direction;
    return place;
  }

  /** Put the break in its place, and keep one tile in reach of the Tab key. */
  function settle() {
    const place = items.findLastIndex((item) => item.match) + 1;
    if (divided && tiles[place]) tiles[place].before(fill(divider, matchBreak(place > 0)));
    else divider.remove();
    if (!element.querySelector("[tabindex='0']")) stopAt(0)?.setAttribute("tabindex", 0);
  }

  function tileOf(item) {
    const look = [item.at, item.copies].join();
    if (!item.has_thumbnail || pictures.get(item.id)?.look !== look) {
      pictures.set(item.id, { look, picture: preview(item) });
    }
    const { picture } = pictures.get(item.id);
    if (ticks) return candidateTile(item, picture, ticks.box(item, items));
    return tile(item, picture, marks);
  }

  /** If the focus loses its tile, it stays at that place, whichever item is there afterwards. */
  function redraw(change) {
    const focused = placeOfFocus();
    change();
    settle();
    if (focused < 0 || placeOfFocus() >= 0) return;
    stopAt(Math.min(focused, items.length - 1))?.focus({ preventScroll: true });
  }

  /** Items that are there already are left out: a write between two pages can shift the ranks. */
  function append(page) {
    const present = new Set(items.map((item) => item.id));
    const added = page.filter((item) => !present.has(item.id));
    items.push(...added);
    element.append(...added.map(tileOf));
    settle();
  }

  return {
    element,
    items,
    placeOf,
    matches,
    focus: (id, options) => stopAt(placeOf(id))?.focus(options),
    /** Focus an item on the screen, unless one has the focus. */
    focusInView(preferred) {
      if (placeOfFocus() < 0) stopAt(placeOf(inView(preferred)))?.focus({ preventScroll: true });
    },
    /** Where the user is: by an item, since others may arrive above it or the screen may turn. */
    place() {
      const id = inView(element.querySelector("[tabindex='0']")?.closest("li").dataset.id);
      return { depth: items.length, id, top: topOf(id), scrolled: scrollY };
    },
    returnTo({ id, top, scrolled }) {
      scrollTo(0, scrolled && placeOf(id) >= 0 ? scrollY + topOf(id) - top : scrolled);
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
      const drawn = new Map(items.map((item, place) => [item.id, tiles[place]]));
      redraw(() => {
        for (const { id } of items.filter((item) => !isSame(item))) {
          drawn.get(id).remove();
          drawn.delete(id);
          pictures.delete(id); // Its file may hold another picture by now.
        }
        items.splice(0, Infinity, ...page);
        items.forEach((item, place) => {
          const [wanted, there] = [drawn.get(item.id) ?? tileOf(item), tiles[place]];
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
      redraw(() => tiles[place].replaceWith(tileOf(items[place])));
    },
    /** Returns how many of them were there. */
    remove(ids) {
      const doomed = new Set(ids);
      const gone = items.filter((item) => doomed.has(item.id));
      redraw(() => {
        for (let place = items.length - 1; place >= 0; place--) {
          if (!doomed.has(items[place].id)) continue;
          items.splice(place, 1);
          tiles[place].remove();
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
