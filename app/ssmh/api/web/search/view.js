// The Search view. With no query, it browses the collection.

import { sleep } from "../shared/api.js";
import { modalityFor, stats } from "../shared/collection.js";
import { el, fill, icon, isShortcut } from "../shared/dom.js";
import { chooseFiles } from "../shared/files.js";
import { matchingLabels, matchingTags } from "../shared/names.js";
import { go, parameters } from "../shared/route.js";
import { notice, toast } from "../shared/states.js";
import { searchBox } from "./box.js";
import { filterBar } from "./filters.js";
import { itemDialog } from "./item.js";
import { currentQuery, hasInput, inputLink, keepPicture, queryLink } from "./query.js";
import { results } from "./results.js";

const KEPT_SEARCHES = 8;
const PATIENCE_MILLISECONDS = 200; // Until then the old results stay, so that nothing flickers.
const STARTERS = 6;

export function searchView() {
  const choosePicture = () => chooseFiles({}, receive);
  const kept = new Map(); // By link, so that Back returns to the same place in the same grid.
  let shown = null;

  const box = searchBox(choosePicture);
  const filters = filterBar(() => [...kept.values()].flatMap((each) => each.grid.items));
  const dialog = itemDialog(() => shown);
  const starters = el("div.row.starters");
  const summary = el("p.muted", { role: "status" });
  const body = el("div");
  const element = el(
    "div.search",
    el("h1.unseen", "Search"),
    el("div.search-top", box.element),
    starters,
    el("div.row.toolbar", summary, filters.element),
    body,
    dialog.element,
  );

  function receive(files) {
    if (!modalityFor("picture")) return toast("This model takes no pictures.");
    if (files.length !== 1) toast("A search takes one picture. To add many, drop them on Add.");
    if (files.length) go(inputLink({ picture: keepPicture(files[0]) }));
  }

  function show({ entering, returning }) {
    const [query, link] = [currentQuery(), queryLink()];
    if (entering) kept.clear(); // Items, labels or the model may have changed.
    if (entering || link !== shown.link) {
      if (shown) shown.top = scrollY;
      present((returning && kept.get(link)) || { ...results(query, choosePicture), link, top: 0 });
      box.show(query);
      filters.show(query);
      filters.element.hidden = !hasInput(query) && !query.filter;
      starters.hidden = hasInput(query) || !stats.items;
      if (!starters.hidden) startingPoints().then((points) => fill(starters, points));
      document.querySelector("nav [data-view=search]").setAttribute("href", link);
    }
    const words = query.text ?? query.tags.join(", ");
    if (words) document.title = `${words} · ssmh`;
    dialog.show(parameters().get("item"));
    if (entering && link === "?" && matchMedia("(hover)").matches) box.focus();
  }

  async function present(next) {
    shown = next;
    kept.delete(next.link);
    kept.set(next.link, next);
    if (kept.size > KEPT_SEARCHES) kept.delete(kept.keys().next().value);
    await Promise.race([next.ready, sleep(PATIENCE_MILLISECONDS)]);
    if (shown !== next) return;
    const hadFocus = body.contains(document.activeElement);
    fill(summary, next.summary);
    fill(body, next.element);
    if (hadFocus) next.grid.focus(next.grid.items[0]?.id);
    if (element.isConnected) scrollTo(0, next.top);
  }

  function onKey(event) {
    if (event.key === "/" && isShortcut(event)) {
      event.preventDefault();
      box.focus();
    } else if (event.key === "ArrowDown" && event.target.matches(".search-box input")) {
      if (event.target.value) return;
      event.preventDefault();
      shown.grid.focus(shown.grid.items[0]?.id);
    }
  }

  return { element, show, onKey, receive, dropHint: "Drop a picture to search with it" };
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
  return [...new Map(options.map((option) => [option.value, option])).values()].map((option) => {
    const href = inputLink({ tags: [option.value] });
    return el("a.chip", { href }, icon(option.icon), el("span.clip", option.value));
  });
}
