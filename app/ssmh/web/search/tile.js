// One item in the grid. Its element of class `stop` is the one that takes the focus.

import { el, icon, quoted } from "../shared/dom.js";
import { titleOf } from "../shared/preview.js";
import { go, isPlainClick } from "../shared/route.js";
import { readableTime } from "../shared/times.js";
import { TAKEN } from "./dates.js";
import { waysToSearch } from "./examples.js";
import { queryLink } from "./query.js";

/**
 * A tile that opens its item. For a hit of a word search, `rankedBy` says what ranked it.
 * It is `dated` where dates chose or ordered the hits.
 */
export function tile(item, picture, { rankedBy, dated }) {
  const words = caption(item, "score" in item && score(item, rankedBy));
  const marks = [rankedBy && reason(item, rankedBy), dated && day(item)];
  const corner = ({ symbol, name, href }) =>
    el("a.button.round.corner", { href, title: name, tabindex: -1 }, icon(symbol));
  return el(
    "li.tile",
    { "data-id": item.id },
    el("a.open.stop", opening(item), picture, marks, words),
    waysToSearch(item.id).slice(0, 2).map(corner),
  );
}

/** A tile that its checkbox covers whole. It has no score: from few examples, all are near 0. */
export function candidateTile(item, picture, box) {
  return el(
    "li.tile.candidate",
    { "data-id": item.id },
    picture,
    caption(item),
    box,
    el("span.tick", icon("check")),
    el("a.button.round.corner.open", { ...opening(item), title: "Open" }, icon("open")),
  );
}

function opening(item) {
  const href = queryLink({ item: item.id });
  const onclick = (event) => {
    if (!isPlainClick(event)) return;
    event.preventDefault();
    go(href, { state: { overGrid: true } });
  };
  return { href, onclick, tabindex: -1 };
}

function reason({ matched, score }, rankedBy) {
  const mark = (kind, symbol, text, title) =>
    el(`span.reason.${kind}`, { title }, icon(symbol), el("span.clip", text));
  if (score < 0)
    return mark("unwanted", "close", "unwanted word", "It has a word that is unwanted");
  if (matched.length) {
    const title = `It has ${quoted(matched)} in its tags, labels, captions, name, date, place or text`;
    return mark("carried", "check", matched.join(", "), title);
  }
  return mark("judged", "eye", `by ${rankedBy}`, `Judged by its ${rankedBy} alone`);
}

function day({ metadata }) {
  return el("span.day", readableTime(String(metadata[TAKEN]).slice(0, 10)) ?? "No date");
}

function score(hit, isOfWords) {
  const title = isOfWords
    ? "Score: 0 to 1 for the fit, plus 2 for having the words, or 1 for a plural or singular"
    : "Score: the higher, the more alike";
  return el("span.score", { title }, hit.score.toFixed(2));
}

function caption(item, figure) {
  const labels = item.labels.join(", ");
  return el(
    "span.caption",
    el("span.clip", { title: titleOf(item) }, titleOf(item)),
    labels && el("span.labelled", { title: `Labelled ${labels}` }, icon("label")),
    figure,
  );
}
