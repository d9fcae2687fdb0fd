// How many hits match a search, in words, and the break between those and the nearest others.

import { count, el, number } from "../shared/dom.js";

const COUNTED = 1000; // Beyond this, the service estimates.
const ROUGHLY = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

/** `total` is `{ count, isExact }`. */
export function describeMatches(total) {
  if (!total.count) return "No matches";
  return total.isExact ? count(total.count, "match", "matches") : `About ${figure(total)} matches`;
}

/** Where one of the `items` stands, for its own view. */
export function describePlace(items, place, total) {
  if (!items[place].match) return "Not a match, but near";
  return `Match ${number(place + 1)} of ${total.isExact ? "" : "about "}${figure(total)}`;
}

/** The service's count holds until the last match has been loaded, and then the `items`' own. */
export function totalOf(items, reported, isComplete) {
  const loaded = items.filter((item) => item.match).length;
  if (loaded < items.length || (isComplete && reported <= COUNTED)) {
    return { count: loaded, isExact: true };
  }
  return { count: Math.max(reported, loaded), isExact: reported <= COUNTED };
}

/** What stands in the grid before the first hit that is no match. */
export function matchBreak(hasMatches) {
  const [title, advice] = hasMatches
    ? ["End of the matches", "These are the nearest others."]
    : ["Nothing matches", "These come nearest."];
  return [el("h2", title), el("p.muted", advice)];
}

const figure = ({ count, isExact }) => (isExact ? number(count) : ROUGHLY.format(count));
