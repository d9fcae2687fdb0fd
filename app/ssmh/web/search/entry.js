// What is typed in the search box: the ways to take it, and the search that each leads to.

import { modalityFor } from "../shared/collection.js";
import { matchingLabels, matchingTags, sameName } from "../shared/names.js";
import { currentQuery, hasWords, moved, NO_WORDS, wordsLink } from "./query.js";

const LABELS_OFFERED = 3;
// The service parses negations. This only decides whether typed text extends the present search.
const NEGATION = /^([-−]|(no|not|without)\s+)\S/i;
const YEAR = /\b(19|20)\d\d\b/;
const DATE = /^(19|20)\d\d(s|([-.]\d\d?){1,2})?$|^(\d\d?[-.]){2}(19|20)\d\d$/;
const NUMBERED = /\d{3}/; // As cameras name their files.

/** Whether text is a search in itself, such as a sentence, a path or a file's name. */
export const isWhole = (text) =>
  !DATE.test(text) && (/[\s/\\_]|\S\.\w{3,4}$/.test(text) || NUMBERED.test(text));
export const standsAlone = (text) => isWhole(text) && !NEGATION.test(text);

/** Beside other words, the first way says whether it joins them, and the last does the opposite. */
export async function optionsFor(typed) {
  const [first, ...others] = await readings(typed);
  if (!first) return [];
  if (!hasWords(currentQuery()) || NEGATION.test(typed)) return [first, ...others];
  const joins = joinsSearch(first.value, first.list);
  const way = (joins) => ({ ...first, joins, note: joins ? "add to this search" : "new search" });
  return [way(joins), ...others, { ...way(!joins), icon: joins ? "search" : "plus" }];
}

/** What was typed comes first: as a tag if it is one, and else as text for the service to read. */
async function readings(typed) {
  const option = { value: typed, list: "texts", icon: "search", note: "as typed" };
  const asText = modalityFor("text") ? [option] : [];
  if (!modalityFor("tags")) return asText;
  const whole = await namesFor(typed);
  const excluded = /^[-−]\S/.test(typed) && !whole.exact; // A tag may start with a minus.
  const text = excluded ? typed.slice(1) : typed;
  const { exact, others } = excluded ? await namesFor(text) : whole;
  const asTag = (option) =>
    excluded ? { ...option, list: "less", note: "push away" } : { ...option, list: "tags" };
  const named = asTag(exact ?? { value: text, icon: "search", note: "as typed" });
  const rest = others.map(asTag);
  if (!asText.length || (excluded && !isWhole(text))) return [named, ...rest];
  if (!exact) return [...asText, ...rest];
  // As text, "2019" finds the photos of that year as well as those that have such a tag.
  if (YEAR.test(text)) return [...asText, named, ...rest];
  return [named, ...rest, ...(isWhole(text) ? asText : [])];
}

/** The link that one of those options leads to. The examples stay, whatever the words. */
export function linkFor({ value, list, joins = joinsSearch(value, list) }) {
  const words = joins ? currentQuery() : NO_WORDS;
  return wordsLink(moved(value, list, words, ["tags", "less", "texts"]));
}

/** Words add up, and a negation narrows any search. A whole search neither joins nor is joined. */
function joinsSearch(value, list) {
  if (list === "less" || (list === "texts" && NEGATION.test(value))) return true;
  return !(list === "texts" && standsAlone(value)) && !currentQuery().texts.some(standsAlone);
}

/** The tag or label that `text` spells, if any, and the others that it may be the start of. */
async function namesFor(text) {
  const tags = await matchingTags(text);
  const labels = matchingLabels(text, LABELS_OFFERED).filter(
    (label) => !tags.some((tag) => sameName(tag.value, label.value)),
  );
  const known = [...tags, ...labels];
  const exact = known.find(({ value }) => sameName(value, text));
  return { exact, others: known.filter((option) => option !== exact) };
}
