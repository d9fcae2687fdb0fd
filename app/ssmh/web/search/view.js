// The Search view. With no query, it browses the collection.

import { sleep } from "../shared/api.js";
import { modalityFor, onCount, stats } from "../shared/collection.js";
import { el, fill, icon } from "../shared/dom.js";
import { onDelete, onEdit } from "../shared/edits.js";
import { chooseFiles } from "../shared/files.js";
import { shortcut } from "../shared/input.js";
import { matchingLabels, matchingTags, sameName } from "../shared/names.js";
import { go, parameters } from "../shared/route.js";
import { scoped } from "../shared/scope.js";
import { notice, toast } from "../shared/states.js";
import { arrivals } from "./arrivals.js";
import { searchBox } from "./box.js";
import { candidates, findMoreButton } from "./candidates.js";
import { isWhole } from "./entry.js";
import { facetPanel } from "./facets.js";
import { filterBar } from "./filters.js";
import { itemDialog } from "./item.js";
import { keepPlace, placeIn } from "./places.js";
import {
  currentQuery,
  hasExamples,
  hasInput,
  inputLink,
  keepPicture,
  moreLink,
  queryLink,
} from "./query.js";
import { results } from "./results.js";
import { selection } from "./selection.js";

const KEPT_SEARCHES = 8;
const PLACEHOLDER_DELAY_MILLISECONDS = 200; // Old results stay this long, against flicker.
const STARTERS = 6;

export function searchView() {
  const choosePicture = () => chooseFiles({}, receive);
  const kept = new Map(); // By link, so that Back returns to the same grid.
  let shown = null;
  let isPlaced = false; // Whether the scroll position belongs to what is shown.
  let counted = stats.items;

  const box = searchBox(choosePicture);
  const filters = filterBar(() => [...kept.values()].flatMap((each) => each.grid.items));
  const facets = facetPanel();
  const dialog = itemDialog(() => shown);
  const selecting = selection(() => shown.grid);
  const isHeld = () => selecting.isOn() || Boolean(document.querySelector("dialog[open]"));
  const arriving = arrivals(() => shown, isHeld);
  const starters = el("div.row.starters");
  const summary = el("p.muted", { role: "status" });
  const period = el("div.contents");
  const offer = el("div.contents");
  const body = el("div");
  const element = el(
    "div.search",
    el("h1.unseen", "Search"),
    el("div.search-top", box.element),
    starters,
    el("div.row.toolbar", el("div.row.about", summary, period, offer), filters.element),
    arriving.element,
    el("div.faceted", facets.element, el("div", filters.chips, body)),
    selecting.bar,
    dialog.element,
  );
  filters.element.append(selecting.toggle);

  function receive(files) {
    if (!modalityFor("picture")) return toast("This model takes no pictures.");
    if (files.length !== 1) toast("A search takes one picture. To add many, drop them on Add.");
    if (files.length) go(queryLink({ picture: keepPicture(files[0]) }));
  }

  function show({ entering, returning, again }) {
    const [query, link] = [currentQuery(), queryLink()];
    if (entering) kept.clear(); // Items, labels or the model may have changed.
    if (entering || link !== shown.link) {
      const place = returning ? placeIn(link) : undefined;
      notePlace();
      selecting.stop();
      const found = (returning && kept.get(link)) || { ...search(query, place), query, link };
      present(found, place, { takesFocus: !entering || Boolean(place) });
      box.show(query);
      filters.show(query);
      showControls();
      showStarters();
      document.querySelector("nav [data-view=search]").href = scoped(link);
    } else if (again) {
      shown.outdate({ surely: true });
      scrollTo(0, 0);
    }
    const words = query.more ?? [...query.tags, ...query.texts].join(", ");
    if (words) document.title = `${words} · ssmh`;
    dialog.show(parameters().get("item"));
    freshen();
    arriving.check();
    if (entering && link === "?" && matchMedia("(hover)").matches) box.focus();
  }

  function search(query, place) {
    const options = { choosePicture, depth: place?.depth, onload: countAgain };
    return (query.more ? candidates : results)(query, options);
  }

  function countAgain() {
    if (isPlaced) facets.show(shown);
  }

  function notePlace() {
    if (isPlaced) keepPlace(shown);
  }

  function hide() {
    notePlace();
    isPlaced = false;
    dialog.show(null);
  }

  function showControls() {
    const { query } = shown;
    filters.element.hidden = !stats.items && !hasInput(query) && !query.filter;
    selecting.toggle.hidden = Boolean(query.more);
    starters.hidden = hasInput(query) || !stats.items;
  }

  async function showStarters() {
    if (!starters.hidden) fill(starters, await startingPoints());
  }

  /** Results are not ranked again while an item is open, so the arrows keep the same order. */
  function freshen() {
    if (element.isConnected && !parameters().get("item")) shown.freshen();
  }

  async function offerMore(found) {
    const tag = await tagSearchedFor(found);
    if (tag && shown === found) fill(offer, findMoreButton(() => go(moreLink(tag))));
  }

  async function present(next, place, { takesFocus }) {
    [shown, isPlaced] = [next, false];
    facets.prepare();
    kept.delete(next.link);
    kept.set(next.link, next);
    if (kept.size > KEPT_SEARCHES) kept.delete(kept.keys().next().value);
    await Promise.race([next.ready, sleep(PLACEHOLDER_DELAY_MILLISECONDS)]);
    if (shown !== next) return;
    fill(summary, next.summary);
    fill(period, next.period);
    fill(offer, next.heading);
    offerMore(next);
    fill(body, next.element);
    if (element.isConnected) scrollTo(0, place?.scrolled ?? 0);
    await next.ready;
    if (shown !== next || !element.isConnected) return;
    facets.show(next);
    if (place) next.grid.returnTo(place);
    isPlaced = true;
    // Whatever led here may be gone, and the focus with it.
    const isLost = document.activeElement.matches("body, main");
    if (takesFocus && isLost) next.grid.focusInView(place?.id);
  }

  function onKey(event) {
    const key = shortcut(event);
    if (key === "/") {
      event.preventDefault();
      box.focus();
    } else if (event.key === "ArrowDown" && event.target.matches(".search-box input")) {
      if (event.target.value) return;
      event.preventDefault();
      shown.grid.focusInView();
    } else if (key && !event.repeat) {
      (shown.onKey ?? selecting.onKey)(key, event);
    }
  }

  addEventListener("pagehide", notePlace);

  onEdit((how) => {
    for (const each of kept.values()) each.outdate(how);
    freshen();
    showStarters();
  });

  onDelete((ids) => {
    for (const each of kept.values()) each.drop(ids);
    countAgain();
  });

  onCount(() => {
    if (!element.isConnected) return;
    showControls();
    if (counted !== stats.items) showStarters();
    counted = stats.items;
    shown.showCount();
    arriving.check();
  });

  return { element, show, hide, onKey, receive, dropHint: "Drop a picture to search with it" };
}

/** If the search is for one tag, that tag as the collection spells it: "kite" for "kites". */
async function tagSearchedFor({ query, grid, ready }) {
  const [typed, ...others] = [...query.tags, ...query.texts];
  if (!typed || others.length || hasExamples(query)) return null;
  const [tags] = await Promise.all([matchingTags(typed), ready]);
  const names = [...tags, ...matchingLabels(typed)].map(({ value }) => value);
  const [first] = grid.items;
  const isCarried = (name) =>
    !isWhole(typed) && first?.matched.length > 0 && first.tags.includes(name);
  return names.find((name) => sameName(name, typed)) ?? names.find(isCarried) ?? null;
}

async function startingPoints() {
  if (!["tags", "text", "picture"].some(modalityFor)) {
    const text =
      "This model takes only feature vectors, which are sent through the API. " +
      "Here you can browse, label, and find more like any item.";
    return notice("layers", text);
  }
  if (!modalityFor("tags")) return [];
  const options = [...(await matchingTags("", STARTERS)), ...matchingLabels("", STARTERS)];
  if (!options.length) {
    const advice = "No tags yet. Open a picture and give it one, then find more for that tag.";
    return el("p.muted.editing", advice);
  }
  return [...new Map(options.map((option) => [option.value, option])).values()].map((option) => {
    const href = inputLink({ tags: [option.value] });
    return el("a.chip", { href }, icon(option.icon), el("span.clip", option.value));
  });
}
