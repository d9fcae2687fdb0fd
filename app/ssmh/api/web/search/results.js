// One query's results, which grow as the user scrolls, and what is shown when there are none.

import { stats } from "../shared/collection.js";
import { count, el, fill, number } from "../shared/dom.js";
import { emptyCollection, errorState, loadingState, state } from "../shared/states.js";
import { itemGrid, placeholderGrid } from "./grid.js";
import { fetchPage, hasInput, queryLink } from "./query.js";
import { nothingKnown, unknownTags } from "./spelling.js";

const PLACEHOLDERS = 24;

export function results(query, choosePicture) {
  const grid = itemGrid();
  const summary = el("span");
  const notices = el("div.notices");
  const end = el("div.end-of-grid", placeholderGrid(PLACEHOLDERS));
  const nearEnd = new IntersectionObserver(
    (entries) => entries.at(-1).isIntersecting && loadMore(),
    { rootMargin: "800px" },
  );
  let next; // Undefined before the first page, and null after the last.
  let loading = null;

  function loadMore() {
    if (next !== null) loading ??= load().finally(() => (loading = null));
    return loading;
  }

  async function load() {
    nearEnd.disconnect();
    try {
      const page = await fetchPage(query, next);
      if (next === undefined) introduce(page);
      next = page.next;
      grid.append(page.items);
      if (next === null) {
        fill(end, grid.items.length ? el("p.muted", count(grid.items.length, "item")) : nothing());
      } else {
        fill(end, loadingState("Loading more…"));
        nearEnd.observe(end);
      }
    } catch (error) {
      fill(end, await failure(error));
    }
  }

  function introduce(page) {
    if (!page.items.length) return;
    if (!hasInput(query)) return fill(summary, `All ${count(stats.items, "item")}`);
    fill(summary, `Best matches among ${number(stats.items)}, in ${page.took_ms.toFixed(1)} ms`);
    fill(notices, unknownTags(query, page.unknown_tags, page.suggestions));
  }

  function nothing() {
    if (!hasInput(query) || !stats.items) return emptyCollection();
    if (query.filter) {
      return state("filter", "Nothing passes the filter", "Every condition must hold.", unfilter());
    }
    return state(
      "search",
      "Nothing was found",
      "No other item has the modality that is matched on.",
    );
  }

  function failure(error) {
    switch (error.code) {
      case "lost_picture": {
        const choose = el("button.primary", { onclick: choosePicture }, "Choose a picture");
        return state("picture", "Choose the picture again", error.message, choose);
      }
      case "invalid_json":
      case "invalid_filter":
        return state("filter", "The filter cannot be used", error.message, unfilter());
      case "no_known_tags":
        if (!query.like) return nothingKnown(query);
    }
    return errorState(hasInput(query) ? "The search failed" : "Listing failed", error, loadMore);
  }

  const element = el("div", notices, grid.element, end);
  return { element, summary, grid, loadMore, ready: loadMore() };
}

function unfilter() {
  return el("a.button", { href: queryLink({ filter: null }) }, "Remove the filter");
}
