// A group's copies at full size, each in the same place, so that their differences stand out.

import { factList, timeLine } from "../search/facts.js";
import { pictureStage } from "../search/original.js";
import { api, itemPath } from "../shared/api.js";
import { el, fileSize, fill, iconButton, number, showDialog } from "../shared/dom.js";
import { onSwipe, shortcut } from "../shared/input.js";
import { titleOf } from "../shared/preview.js";

/** It starts at `place`, and resolves to the one item to keep, if the user chose one. */
export async function compare(items, place) {
  const content = el("div.item");
  const steps = [
    iconButton("left", "Previous copy", () => step(-1)),
    iconButton("right", "Next copy", () => step(1)),
  ];
  const close = iconButton("close", "Close", () => dialog.close());
  const dialog = el(
    "dialog.item-view",
    { "aria-label": "Compare copies", tabindex: -1, onkeydown },
    el("div.item-controls", steps, close),
    content,
  );
  let showing = new AbortController();

  function onkeydown(event) {
    const key = shortcut(event);
    if (key === "arrowleft") step(-1);
    if (key === "arrowright") step(1);
    if (key === "z") content.querySelector(".enlarge")?.click();
  }

  async function step(by) {
    showing.abort();
    showing = new AbortController();
    place = (place + by + items.length) % items.length;
    const [listed, { signal }] = [items[place], showing];
    // A list does not tell whether an item has its file.
    const item = await api(itemPath(listed.id)).catch(() => listed);
    if (signal.aborted) return;
    const size = el("p.size");
    const measure = ({ width, height, bytes }) =>
      fill(size, `${width} × ${height} pixels · ${fileSize(bytes)}`);
    const keep = { onclick: () => dialog.close("keep") };
    const details = el(
      "div.details",
      el("h2", titleOf(item)),
      timeLine(item),
      el("p.standing", `Copy ${number(place + 1)} of ${number(items.length)}`),
      size,
      el("div.row.editing", el("button.primary", keep, "Keep only this one")),
      factList(item),
    );
    fill(content, pictureStage(item, signal, measure), details);
    if (!dialog.contains(document.activeElement)) dialog.focus();
  }

  for (const button of steps) button.classList.add("repeats");
  onSwipe(dialog, step);
  step(0);
  const closed = showDialog(dialog);
  dialog.focus();
  const answer = await closed;
  showing.abort();
  return answer === "keep" ? items[place] : null;
}
