// Words that neither an item nor the model has, each with near spellings that mend the query.

import { el, quoted } from "../shared/dom.js";
import { matchingLabels, matchingTags } from "../shared/names.js";
import { notice, state } from "../shared/states.js";
import { isWhole } from "./entry.js";
import { moreLink, wordsLink } from "./query.js";

const SPELLED = 5;
const NEAR = 3;
const WORD = /[\p{L}\p{M}\p{N}]+/gu;

/** Notices for a search that went ahead without some of its words, or with others in their place. */
export function wordNotices(query, { unknown_tags: unknown, suggestions, read_as }) {
  const near = new Map(Object.entries(suggestions));
  const spelled = unknown.filter((tag) => near.get(tag)?.length).slice(0, SPELLED);
  const others = unknown.filter((tag) => !spelled.includes(tag));
  const leftOut = (tags) => el("span", `Left out as unknown: ${quoted(tags)}.`);
  return [
    Object.entries(read_as).map(([word, known]) =>
      notice("search", el("span", `Read ${quoted([word])} as ${quoted(known)}.`)),
    ),
    spelled.map((tag) =>
      notice("alert", leftOut([tag]), "Did you mean", corrections(query, tag, near.get(tag))),
    ),
    others.length > 0 && notice("alert", leftOut(others)),
  ];
}

/** The state for a query of which nothing is known. Its error has no list of spellings. */
export async function nothingKnown(query) {
  const tags = query.more ? [query.more] : [...query.tags, ...query.less];
  const words = [...tags, ...(query.texts.join(" ").match(WORD) ?? [])];
  const longest = words.toSorted((a, b) => b.length - a.length).slice(0, SPELLED);
  const offers = await Promise.all(
    longest.map(async (word) => {
      const options = [...(await matchingTags(word, NEAR)), ...matchingLabels(word, NEAR)];
      return corrections(query, word, [...new Set(options.map(({ value }) => value))]);
    }),
  );
  const title = query.texts.some(isWhole)
    ? "The collection knows none of these words"
    : `The collection does not know ${quoted(query.texts.concat(tags))}`;
  const advice = offers.flat().length
    ? "Did you mean:"
    : "Open an item and give it the tag. It is found at once, and so are pictures like it.";
  const browse = el("a.button", { href: "?" }, "Browse the collection");
  return state("search", title, advice, offers.flat().length ? offers : browse);
}

function corrections(query, wrong, spellings) {
  return spellings.map((right) => {
    const mend = (word) => (word.toLowerCase() === wrong.toLowerCase() ? right : word);
    const texts = query.texts.map((text) => text.replace(WORD, mend));
    const input = { texts, tags: query.tags.map(mend), less: query.less.map(mend) };
    const href = query.more ? moreLink(right) : wordsLink(input);
    return el("a.chip.chosen", { href }, el("span.clip", right));
  });
}
