// Tags and labels that match what is being typed, as options for `completion.js`.

import { api } from "./api.js";
import { stats } from "./collection.js";
import { number } from "./dom.js";

const SHOWN = 7;
const FETCHED = 200; // Far more than are shown, so that a rare tag is found when typed in full.

// This is close to how the service compares tags, though not the same.
const fold = (name) =>
  name
    .normalize("NFKC")
    .toLowerCase()
    .replace(/^[#\s]+(?=.)/, "")
    .replace(/\s+/g, " ");
export const sameName = (a, b) => fold(a) === fold(b);

/** Labels that hold `text`: the one that it spells, those that it starts, then the most used. */
export function matchingLabels(text, limit = SHOWN) {
  const wanted = fold(text);
  const rank = (label) => (fold(label) === wanted) + fold(label).startsWith(wanted);
  return Object.entries(stats.labels)
    .filter(([label]) => fold(label).includes(wanted))
    .sort(([a, usesOfA], [b, usesOfB]) => rank(b) - rank(a) || usesOfB - usesOfA)
    .slice(0, limit)
    .map(([value, uses]) => ({ value, icon: "label", note: `label · ${number(uses)}` }));
}

/** Tags that start with `text` or, failing any, near spellings. Completion never fails a search. */
export async function matchingTags(text, limit = SHOWN) {
  const query = { prefix: text.slice(0, 1000), k: FETCHED };
  const { tags, near } = await api("tags", { query }).catch(() => ({ tags: [], near: [] }));
  return [
    ...tags.map(({ tag, count }) => ({ value: tag, icon: "tag", note: number(count) })),
    ...near.map((value) => ({ value, icon: "tag", note: "near spelling" })),
  ]
    .sort((a, b) => sameName(b.value, text) - sameName(a.value, text))
    .slice(0, limit);
}

/**
 * A label in use that starts with `text` comes before a new one, so no slip splits a class.
 * One of the `albums` is offered only when it is typed in full.
 */
export function labelOptions(text, albums = new Set()) {
  const known = matchingLabels(text, Infinity)
    .filter(({ value }) => !albums.has(value) || sameName(value, text))
    .slice(0, SHOWN);
  if (known.some(({ value }) => sameName(value, text))) return known;
  const completions = known.filter(({ value }) => fold(value).startsWith(fold(text))).length;
  return known.toSpliced(completions, 0, { value: text, icon: "plus", note: "new label" });
}

export async function tagOptions(text) {
  const known = await matchingTags(text);
  const isNew = !known.some(({ value }) => sameName(value, text));
  return isNew ? [{ value: text, icon: "plus", note: "new tag", isNew }, ...known] : known;
}
