// The Label view: one item at a time, by keyboard or by touch.

import { retrain } from "../models/tasks.js";
import { recount, stats } from "../shared/collection.js";
import { bar, count, el, fill, icon, keyedButton, number } from "../shared/dom.js";
import { shortcut } from "../shared/input.js";
import { lockedNotice } from "../shared/key.js";
import { matchingLabels } from "../shared/names.js";
import { preview, titleOf } from "../shared/preview.js";
import { go } from "../shared/route.js";
import { emptyCollection, errorState, loadingState, state, toast } from "../shared/states.js";
import { labelChoice } from "./choice.js";
import { Queue } from "./queue.js";

const UP_NEXT = 8;

export function labelView() {
  const queue = new Queue();
  const tally = el("div.tally");
  const body = el("div.stack", { tabindex: -1 });
  const last = el("p.muted.clip", { role: "status" });
  const undoButton = keyedButton("button", "Undo", "U", undo);
  const acceptButton = keyedButton("button.primary", "Accept", "Enter", accept);
  const retrainButton = el("button", { onclick: startTraining }, "Retrain");
  const heading = el("div.row.spread", el("h1", "Label"), el("div.row", tally, retrainButton));
  const element = el("div.page", heading, lockedNotice(), body);
  const focus = () => body.focus({ preventScroll: true });
  let choice = null;
  let busy = false;

  /** One step at a time: a key pressed meanwhile would decide on an item that was never seen. */
  async function step(change) {
    if (busy) return;
    busy = true;
    body.ariaBusy = "true";
    try {
      const before = queue.items[0];
      const given = await change().catch((error) => toast(`Nothing was saved. ${error.message}`));
      if (before && queue.items[0] === before && !given) return;
      if (!queue.items.length) fill(body, loadingState("Choosing what is most worth a label…"));
      await queue.replenish();
      render(given ?? []);
    } catch (error) {
      choice = null;
      fill(body, errorState("The queue cannot be loaded", error, show));
    } finally {
      busy = false;
      body.ariaBusy = "false";
    }
  }

  function accept() {
    if (!choice) return;
    if (choice.draft() || !choice.labels().length) return choice.type();
    step(() => queue.accept(choice.labels()));
  }

  function skip() {
    if (choice) step(async () => queue.skip());
  }

  function undo() {
    if (queue.history.length) step(() => queue.undo());
  }

  function show() {
    step(async () => void queue.items.splice(0));
  }

  function render(given) {
    const [item, ...following] = queue.items;
    const onchange = () => {
      acceptButton.disabled = !choice.labels().length;
      focus();
    };
    const offers = item && { recent: recentLabels(queue), albums: queue.albums };
    choice = item ? labelChoice(item, { ...offers, given, onchange }) : null;
    undoButton.disabled = !queue.history.length;
    last.textContent = describe(queue.history.at(-1));
    if (item) {
      const buttons = [undoButton, keyedButton("button", "Skip", "S", skip), acceptButton];
      fill(body, card(item, choice.element, buttons), last, upNext(following));
      onchange();
    }
    recount().then(() => {
      const done = Math.max(stats.items - queue.left, 0);
      const text = `${number(done)} of ${number(stats.items)} labelled`;
      const albums = queue.albums.size > 0 && ", albums aside";
      fill(tally, el("span.muted", text, albums), bar(done / (stats.items || 1)));
      retrainButton.disabled = !stats.items;
      if (!choice && !busy) fill(body, finished());
    });
  }

  function finished() {
    if (!stats.items) return emptyCollection();
    const back = queue.history.length > 0 && undoButton;
    if (!queue.left || !queue.skipped.size) {
      const onward = el("button.primary", { onclick: startTraining }, "Retrain now");
      return state("check", "Every item has a label", "Retrain to put them to use.", back, onward);
    }
    const onclick = () => step(async () => queue.forgetSkips());
    const again = el("button.primary", { onclick }, "Go through them again");
    const advice = `You skipped ${count(queue.skipped.size, "item")}.`;
    return state("check", "That was the whole queue", advice, back, again);
  }

  function onKey(event) {
    if (event.key === "Escape") return event.defaultPrevented || focus();
    const isEmptyField = event.target.matches("input") && !event.defaultPrevented;
    if (event.key === "Enter" && isEmptyField && !event.isComposing) return accept();
    const key = shortcut(event);
    if (!key || event.repeat || busy) return;
    if (key === "enter" && event.target.closest("a, button")) return;
    const keys = { enter: accept, s: skip, u: undo, c: choice?.type, "/": choice?.type };
    const moves = choice && { arrowup: () => choice.move(-1), arrowdown: () => choice.move(1) };
    const act = /^[1-9]$/.test(key) ? () => choice?.pickKey(key) : { ...keys, ...moves }[key];
    if (!act) return;
    event.preventDefault();
    act();
  }

  return { element, show, onKey };
}

function startTraining() {
  retrain();
  go("?view=models");
}

/** Labels given lately, then the most used: the model cannot suggest one before it is retrained. */
function recentLabels(queue) {
  const given = queue.history.flatMap(({ labels }) => labels).reverse();
  const untrained = !queue.items[0].predicted_labels.length;
  const used = untrained ? matchingLabels("", Infinity).map(({ value }) => value) : [];
  return [...given, ...used].filter((label) => !queue.albums.has(label));
}

function describe(step) {
  if (!step) return "These items teach the model most: they are varied, and it is unsure of them.";
  const title = titleOf(step.item);
  return step.labels.length ? `Labelled ${title}: ${step.labels.join(", ")}` : `Skipped ${title}`;
}

function card(item, choice, buttons) {
  const words = item.caption ?? item.tags.join(", ");
  return el(
    "div.item.panel",
    { "data-id": item.id },
    el("div.stage", preview(item)),
    el(
      "div.details",
      el("div", el("h2", titleOf(item)), words !== titleOf(item) && el("p.muted.brief", words)),
      item.labels.length > 0 && albumsOf(item),
      choice,
      el("div.row.decisions", buttons),
    ),
  );
}

function albumsOf({ labels }) {
  const chip = (label) => el("span.chip", icon("folder"), el("span.clip", label));
  return el("p.row.albums", el("span.muted", "Stays in"), labels.map(chip));
}

function upNext(items) {
  const previews = items
    .filter((item) => item.has_thumbnail)
    .slice(0, UP_NEXT)
    .map(preview);
  return previews.length > 0 && el("section", el("h3", "Up next"), el("div.strip", previews));
}
