// A search's matches counted by label and by metadata. Each value is a switch for the filter.

import { el, fill, number } from "../shared/dom.js";
import { conditionsOf, filterOf, listedIn, setCondition, typed } from "./conditions.js";
import { divides, usefulKeys, valuesByKey } from "./fields.js";
import { fetchFacets } from "./pages.js";
import { isSearch, queryLink } from "./query.js";

const MOST_KEYS = 16;
const FOLDED = 6;
const WORDS = { true: "yes", false: "no", null: "none" };

/** The counts are asked for after the hits have come, which also show what is worth counting. */
export function facetPanel() {
  const element = el("aside.facets", { "aria-label": "Narrow the matches", hidden: true });
  let search = {}; // What is learned of a search lasts while only its filter changes.
  let latest = 0;

  /** Call this when other results are coming, so that no count of the last search stays. */
  function prepare() {
    const link = queryLink({ filter: null, order: null });
    latest++;
    if (link === search.link) return;
    search = { link, hits: new Map(), keys: new Set(), unfolded: new Set() };
    fill(element);
  }

  async function show({ query, grid }) {
    const asked = ++latest;
    const chosen = [...conditionsOf(query)]
      .filter(([key, condition]) => key !== "tags" && key[0] !== "$" && listedIn(condition).length)
      .map(([key]) => key);
    if (!isSearch(query) || !(grid.matches().length || chosen.length)) return draw([]);
    for (const item of grid.items) search.hits.set(item.id, item);
    for (const key of [...usefulKeys(grid.items), ...chosen]) search.keys.add(key);
    const others = [...search.keys].filter((key) => !chosen.includes(key));
    const kept = new Set([...chosen, ...others].slice(0, MOST_KEYS));
    const keys = [...search.keys].filter((key) => kept.has(key));
    // The room is made with the hits, or they would move under the pointer when the counts come.
    if (!element.firstChild) {
      element.hidden = !chosen.length && !keys.some((key) => divides(key, grid.matches()));
    }
    const groups = await countedGroups(query, keys, chosen).catch(() => []);
    if (asked === latest) draw(groups);
  }

  function draw(groups) {
    const focused = element.contains(document.activeElement) && document.activeElement.dataset.name;
    const examples = valuesByKey([...search.hits.values()]);
    const sections = groups.map(({ key, counts }) =>
      section(key, counts, examples.get(key)?.flat() ?? [], () => draw(groups)),
    );
    const { scrollLeft, scrollTop } = element;
    fill(element, sections).hidden = !groups.length;
    element.scrollTo(scrollLeft, scrollTop);
    const buttons = [...element.querySelectorAll("button")];
    buttons.find((each) => each.dataset.name === focused)?.focus({ preventScroll: true });
  }

  function section(key, counts, examples, redraw) {
    const listed = () => listedIn(conditionsOf().get(key));
    const isOn = (text) => listed().some((value) => String(value) === text);
    const isUnfolded = search.unfolded.has(key);
    const known = [...examples, ...listed()];

    function choice([text, matches]) {
      const onclick = ({ currentTarget }) => {
        const others = listed().filter((value) => String(value) !== text);
        const values = isOn(text) ? others : [...others, ...typed(text, known)];
        currentTarget.ariaPressed = String(!isOn(text));
        setCondition(key, values.length ? values : null);
      };
      const isText = typeof typed(text, known)[0] === "string";
      const name = (!isText && WORDS[text]) || text || "empty";
      const state = { "aria-pressed": String(isOn(text)), title: name, onclick };
      return el(
        "button.facet",
        { ...state, "data-name": JSON.stringify([key, text]) },
        el("span.clip", name),
        el("span.score", number(matches)),
      );
    }

    function fold() {
      if (!search.unfolded.delete(key)) search.unfolded.add(key);
      redraw();
    }

    const shown = counts.filter(([text], place) => isUnfolded || place < FOLDED || isOn(text));
    const rest = counts.length - shown.length;
    const more = { onclick: fold, "data-name": JSON.stringify([key]) };
    const title = key === "labels" ? "Labels" : key.replaceAll(".", " › ");
    return el(
      "section",
      { role: "group", "aria-label": title },
      el("h3.clip", { title }, title),
      shown.map(choice),
      (isUnfolded || rest > 0) && el("button.link", more, rest ? `${number(rest)} more` : "Fewer"),
    );
  }

  return { element, prepare, show };
}

/**
 * `{ key, counts }` for each key that can narrow the matches, or does. A `chosen` key is counted
 * without its own condition, so that its other values can be added.
 */
async function countedGroups(query, keys, chosen) {
  const conditions = conditionsOf(query);
  const free = keys.filter((key) => !chosen.includes(key));
  const whole = free.length > 0 && fetchFacets(query, free);

  async function group(key) {
    const without = { ...query, filter: filterOf(conditions, key) };
    const answer = await (free.includes(key) ? whole : fetchFacets(without, [key]));
    const on = listedIn(conditions.get(key)).map((value) => [String(value), 0]);
    const counts = [...new Map([...on, ...Object.entries(answer.facets?.[key] ?? {})])];
    counts.sort(([a, ofA], [b, ofB]) => ofB - ofA || a.localeCompare(b, "en", { numeric: true }));
    const matters = on.length || counts.some(([, matches]) => matches < answer.match_count);
    return matters ? [{ key, counts }] : [];
  }

  return (await Promise.all(keys.map(group))).flat();
}
