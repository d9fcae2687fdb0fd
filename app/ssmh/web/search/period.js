// The date that the service read in a query's text, as a chip that can be removed.

import { removableChip } from "../shared/chips.js";
import { el, icon } from "../shared/dom.js";
import { go } from "../shared/route.js";
import { readablePeriod } from "../shared/times.js";
import { queryLink } from "./query.js";

/** What to show for the date in a query's answer. */
export function periodChip(query, { understood: { taken } = {}, other_words: rest }) {
  if (query.literal) {
    return removableChip("Dates are read as words", () => go(queryLink({ literal: null })));
  }
  if (!taken) return null;
  const name = readablePeriod(taken);
  const asWords = queryLink({ literal: 1 });
  // As a word, "2019" would go on narrowing the search, to the folders that are named so.
  const remove = () => go(queryLink({ texts: rest ? [rest] : [] }));
  return [
    removableChip(`the date ${name}`, remove, [icon("calendar"), el("span.clip", name)]),
    el("a.muted.aside", { href: asWords, title: "Search for it as words" }, "Not a date?"),
  ];
}
