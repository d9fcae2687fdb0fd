// A grid of items. It is one stop for the Tab key, and the arrow keys move within it.

import { el, icon, isShortcut } from "../shared/dom.js";
import { portrait, titleOf } from "../shared/portrait.js";
import { go, isPlainClick } from "../shared/route.js";
import { inputLink, queryLink } from "./query.js";

export function itemGrid() {
  const element = el("ul.grid", { "aria-label": "Items", onkeydown, onfocusin });
  const items = [];
  const placeOf = (id) => items.findIndex((item) => item.id === id);
  const linkAt = (place) => element.children[place]?.querySelector(".open");

  function onfocusin({ target }) {
    if (!target.matches(".open")) return;
    element.querySelector("[tabindex='0']")?.setAttribute("tabindex", -1);
    target.tabIndex = 0;
  }

  function onkeydown(event) {
    if (!isShortcut(event)) return;
    const place = [...element.children].indexOf(event.target.closest("li"));
    const columns = getComputedStyle(element).gridTemplateColumns.split(" ").length;
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
    if (step) linkAt(place + step)?.focus();
    else if (event.key === "m") go(inputLink({ like: items[place].id }));
    else return;
    event.preventDefault();
  }

  function keepReachable() {
    if (!element.querySelector("[tabindex='0']")) linkAt(0)?.setAttribute("tabindex", 0);
  }

  return {
    element,
    items,
    placeOf,
    focus: (id) => linkAt(placeOf(id))?.focus(),
    /** Items that are there already are left out: a write between two pages can shift the ranks. */
    append(page) {
      const present = new Set(items.map((item) => item.id));
      const added = page.filter((item) => !present.has(item.id));
      items.push(...added);
      element.append(...added.map(tile));
      keepReachable();
    },
    relabel({ id, labels }) {
      const place = placeOf(id);
      if (place < 0) return;
      items[place].labels = labels;
      linkAt(place).querySelector(".caption").replaceWith(caption(items[place]));
    },
    remove(id) {
      const place = placeOf(id);
      if (place < 0) return;
      items.splice(place, 1);
      element.children[place].remove();
      keepReachable();
    },
  };
}

export function placeholderGrid(tiles) {
  const blank = () => el("li.tile", el("span.portrait"), el("span.caption"));
  return el("ul.grid.loading", { "aria-hidden": "true" }, Array.from({ length: tiles }, blank));
}

function tile(item) {
  const href = queryLink({ item: item.id });
  const onclick = (event) => {
    if (!isPlainClick(event)) return;
    event.preventDefault();
    go(href, { state: { overGrid: true } });
  };
  const like = { href: inputLink({ like: item.id }), title: "More like this", tabindex: -1 };
  return el(
    "li.tile",
    { "data-id": item.id },
    el("a.open", { href, onclick, tabindex: -1 }, portrait(item), caption(item)),
    el("a.button.round.like", like, icon("like")),
  );
}

function caption(item) {
  const labels = item.labels.join(", ");
  const explanation = `Score; the codes differ in ${item.distance} bits`;
  return el(
    "span.caption",
    el("span.clip", { title: titleOf(item) }, titleOf(item)),
    labels && el("span.labelled", { title: `Labelled ${labels}` }, icon("label")),
    "score" in item && el("span.score", { title: explanation }, item.score.toFixed(2)),
  );
}
