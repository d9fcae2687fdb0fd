// One query's results, which grow as the user scrolls, and what is shown when there are none.

import { defaultTarget, modalityFor, stats } from "../shared/collection.js";
import { count, el, fill, setText } from "../shared/dom.js";
import { library } from "../shared/library.js";
import { emptyCollection, errorState, loadingState, state } from "../shared/states.js";
import { itemGrid, placeholderGrid } from "./grid.js";
import { describeMatches, describePlace, totalOf } from "./matches.js";
import { fetchPage } from "./pages.js";
import { periodChip } from "./period.js";
import { hasExamples, hasInput, hasWords, isSearch, queryLink } from "./query.js";
import { nothingKnown, wordNotices } from "./spelling.js";

const PLACEHOLDERS = 24;
const RENEWED_AT_MOST = 300;

/**
 * At least `depth` items are loaded at first. `ticks` are for the grid, and `onload()` is called
 * whenever it has been filled anew.
 */
export function results(query, { choosePicture, depth = 0, ticks, onload }) {
  const inText = (query.target ?? defaultTarget()) === modalityFor("tags");
  const rankedBy = hasWords(query) && !hasExamples(query) && (inText ? "meaning" : "picture");
  const marks = { rankedBy, dated: false };
  const grid = itemGrid({ ticks, marks, divided: isSearch(query) });
  const summary = el("span");
  const period = el("div.row.period");
  const notices = el("div.notices");
  const end = el("div.end-of-grid", placeholderGrid(PLACEHOLDERS));
  const nearEnd = new IntersectionObserver(
    (entries) => entries.at(-1).isIntersecting && loadMore(),
    { rootMargin: "800px" },
  );
  let next; // Undefined before the first page, and null after the last.
  let loading = null;
  let ranked = depth;
  let reported = 0; // The service's count of the matches.
  let outdated = false;
  const asOf = collectionNow(); // As it was when the first page was last asked for.
  const total = () => totalOf(grid.items, reported, next === null);

  function loadMore() {
    if (next !== null) loading ??= load().finally(() => (loading = null));
    return loading;
  }

  /** Call this after an edit, which `surely` matters or else only to words and filters. */
  function outdate({ surely = false } = {}) {
    const isAffected = hasWords(query) || query.more || (query.filter && hasInput(query));
    outdated ||= surely || Boolean(isAffected);
  }

  /** If it is outdated, search again, as far down as before. */
  async function freshen() {
    while (loading) await loading;
    if (!outdated) return;
    outdated = false;
    next = undefined;
    await loadMore();
  }

  /** List the top again, quietly, unless `isWanted()` refuses when the answer has come. */
  async function renew(isWanted) {
    if (loading) return;
    const [now, wanted] = [collectionNow(), Math.min(ranked, RENEWED_AT_MOST)];
    const page = await fetchPage(query, undefined, wanted).catch(() => null);
    if (!page) Object.assign(asOf, now); // A search that fails is not sent again at every look.
    if (!page || loading || !isWanted()) return;
    Object.assign(asOf, now);
    nearEnd.disconnect();
    [next, ranked] = [page.next, page.items.length];
    introduce(page, grid.merge);
    showEnd();
    showCount();
  }

  /** Call this after a deletion. Later hits have moved up, so the next page starts earlier. */
  function drop(ids) {
    const matches = grid.matches().length;
    const gone = grid.remove(ids);
    if (!gone) return;
    reported -= matches - grid.matches().length;
    ranked -= gone;
    if (typeof next === "number") next -= gone;
    if (next === null) showEnd();
    showCount();
  }

  function showCount() {
    setText(summary, grid.items.length ? describe() : "");
  }

  /** Where an item stands among the matches, if it is a hit of a search. */
  function standing(id) {
    const place = grid.placeOf(id);
    return isSearch(query) && place >= 0 && describePlace(grid.items, place, total());
  }

  async function load() {
    const isFirst = next === undefined;
    if (isFirst) Object.assign(asOf, collectionNow());
    nearEnd.disconnect();
    try {
      const page = await fetchPage(query, next, isFirst ? ranked : 0);
      next = page.next;
      ranked = page.items.length + (isFirst ? 0 : ranked);
      if (isFirst) introduce(page);
      else grid.append(page.items);
      showEnd();
    } catch (error) {
      if (isFirst) introduce({ items: [] });
      fill(end, await failure(error));
    }
    showCount();
    if (isFirst) onload?.();
  }

  function showEnd() {
    if (next === null) {
      fill(end, grid.items.length ? el("p.muted", count(grid.items.length, "item")) : nothing());
    } else {
      fill(end, loadingState("Loading more…"));
      nearEnd.observe(end);
    }
  }

  function introduce(page, put = grid.replace) {
    reported = page.match_count ?? 0;
    marks.dated = Boolean(query.order || page.understood?.taken);
    put(page.items);
    fill(period, periodChip(query, page));
    fill(notices, page.unknown_tags && hasWords(query) && wordNotices(query, page));
  }

  function describe() {
    if (hasInput(query)) return describeMatches(total());
    return `${query.filter ? "Filtered from" : "All"} ${count(stats.items, "item")}, newest first`;
  }

  function nothing() {
    if (!(hasInput(query) || query.filter) || !stats.items) return emptyCollection();
    if (query.carried) {
      const title = query.carried === "only" ? "No item has these words" : "No item lacks them";
      const all = el("a.button", { href: queryLink({ carried: null }) }, "Show all results");
      return state("search", title, query.filter && "A filter is on, too.", all);
    }
    if (marks.dated) {
      const nearest = el("a.button", { href: queryLink({ order: null }) }, "Show the nearest");
      const advice = query.order ? "By date, only matches are shown." : "No item is of that date.";
      const filtered = query.filter ? " A filter is on, too." : "";
      return state("search", "Nothing matches", advice + filtered, query.order && nearest);
    }
    if (query.filter) {
      return state("filter", "Nothing passes the filter", "Every condition must hold.", unfilter());
    }
    if (query.more) return state("check", "Nothing is left to tag", "Every item has this word.");
    return state("search", "Nothing was found", "No other item has what “Match on” asks for.");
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
      case "empty_query":
        if (!query.unlike.length || hasWords(query)) break;
        return state("search", "Say what to look for", "Add words, a picture or an item to match.");
      case "no_known_tags":
        if (hasWords(query) || query.more) return nothingKnown(query);
    }
    return errorState(hasInput(query) ? "The search failed" : "Listing failed", error, loadMore);
  }

  const element = el("div", notices, grid.element, end);
  const changes = { outdate, freshen, renew, drop, showCount, asOf };
  return { element, summary, period, grid, standing, loadMore, ...changes, ready: loadMore() };
}

function collectionNow() {
  return { items: stats.items, model: stats.model, done: library.done, time: Date.now() };
}

function unfilter() {
  return el("a.button", { href: queryLink({ filter: null }) }, "Remove the filter");
}
