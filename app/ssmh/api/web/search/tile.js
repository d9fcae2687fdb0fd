// One item in the grid. Its element of class `stop` is the one that takes the focus.

import { el, icon, quoted } from "../shared/dom.js";
import { titleOf } from "../shared/preview.js";
import { go, isPlainClick } from "../shared/route.js";
import { inputLink, queryLink } from "./query.js";

/** A tile that opens its item. For a hit of a word search, `rankedBy` says what ranked it. */
export function tile(item, picture, rankedBy) {
  const words = caption(item, "score" in item && score(item, rankedBy));
  const like = { href: inputLink({ like: item.id }), title: "More like this", tabindex: -1 };
  return el(
    "li.tile",
    { "data-id": item.id },
    el("a.open.stop", opening(item), picture, rankedBy && reason(item, rankedBy), words),
    el("a.button.round.corner", like, icon("like")),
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
  if (score < 0) return mark("unwanted", "close", "unwanted word", "It has a word that is unwanted");
  if (matched.length) {
    const title = `It has ${quoted(matched)} in its tags, labels, captions or file name`;
    return mark("carried", "check", matched.join(", "), title);
  }
  return mark("judged", "eye", `by ${rankedBy}`, `Judged by its ${rankedBy} alone`);
}

function score(hit, isOfWords) {
  const title = isOfWords
    ? "Score: 0 to 1 for the fit, plus 2 for having the words, or 1 for a plural or singular"
    : `Score; the codes differ in ${hit.distance} bits`;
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
