// The item view, above the grid: one item with its words, predictions and metadata.

import { api, itemPath, storedInput } from "../shared/api.js";
import { chipField } from "../shared/chips.js";
import { modalityFor, recount } from "../shared/collection.js";
import { bar, el, fill, icon, iconButton, percent, quoted } from "../shared/dom.js";
import { changeLabels } from "../shared/edits.js";
import { onSwipe, shortcut } from "../shared/input.js";
import { lockedNotice } from "../shared/key.js";
import { labelOptions } from "../shared/names.js";
import { fileOf, titleOf } from "../shared/preview.js";
import { go } from "../shared/route.js";
import { errorState, loadingState, state, toast } from "../shared/states.js";
import { readableTime } from "../shared/times.js";
import { trash } from "../trash/moves.js";
import { TAKEN } from "./dates.js";
import { linkForKey, waysToSearch } from "./examples.js";
import { pictureStage } from "./original.js";
import { queryLink } from "./query.js";
import { tagEditor } from "./tags.js";

const WORTH_SHOWING = 0.005;

/** `currentResults()` gives the results to step through, and to keep in step with changes. */
export function itemDialog(currentResults) {
  const content = el("div.item");
  const previous = iconButton("left", "Previous item", () => step(-1));
  const next = iconButton("right", "Next item", () => step(1));
  const controls = el("div.item-controls", previous, next, iconButton("close", "Close", leave));
  const element = el(
    "dialog.item-view",
    { "aria-label": "Item", tabindex: -1, onkeydown, onmousedown, onclose },
    controls,
    content,
  );
  let shownId = null;
  let showing = new AbortController();

  for (const button of [previous, next]) button.classList.add("repeats");
  onSwipe(element, step);

  function onkeydown(event) {
    const key = shortcut(event);
    if (key === "arrowleft") step(-1);
    if (key === "arrowright") step(1);
    const link = linkForKey(key, shownId);
    if (link) go(link);
    if (key === "z") content.querySelector(".enlarge")?.click();
    if (key === "t") {
      event.preventDefault();
      content.querySelector(".tags input")?.focus();
    }
  }

  /** The backdrop closes it, but not on the second click of the double click that opened it. */
  function onmousedown(event) {
    if (event.target === element && event.detail < 2) leave();
  }

  function onclose() {
    if (shownId && !element.open) leave();
  }

  function leave() {
    if (history.state?.overGrid) history.back();
    else go(queryLink(), { replace: true });
  }

  async function step(by) {
    const { grid, loadMore } = currentResults();
    const place = grid.placeOf(shownId);
    if (place < 0) return;
    if (place + by >= grid.items.length) await loadMore();
    const item = shownId && grid.items[place + by];
    if (item) go(queryLink({ item: item.id }), { replace: true, state: history.state });
  }

  async function load(id) {
    const { signal } = showing;
    try {
      const item = await api(itemPath(id));
      const { grid, ready, standing } = currentResults();
      if (signal.aborted) return;
      const place = el("p.standing");
      fill(content, pictureStage(item, signal), details(item, grid, place, signal, leave));
      const locate = () => {
        previous.disabled = grid.placeOf(id) <= 0;
        next.disabled = grid.placeOf(id) < 0;
        fill(place, standing(id));
      };
      locate();
      ready.then(() => signal.aborted || locate()); // After a reload, the hits may come later.
    } catch (error) {
      if (signal.aborted) return;
      const isGone = error.code === "unknown_item";
      if (isGone) currentResults().outdate({ surely: true });
      const back = el("button.primary", { onclick: leave }, "Back to the results");
      const failure = isGone
        ? state("picture", "The item cannot be shown", error.message, back)
        : errorState("The item cannot be shown", error, () => load(id));
      fill(content, failure);
    }
    if (!controls.querySelector(":focus:enabled")) element.focus();
  }

  /** Show the item with this id, or for null none. */
  function show(id) {
    const before = shownId;
    shownId = id;
    showing.abort();
    showing = new AbortController();
    if (!id) {
      element.close();
      if (before) currentResults().grid.focus(before);
      return;
    }
    if (!element.matches(":modal")) {
      fill(content, loadingState("Loading the item…"));
      element.close();
      element.showModal();
      element.focus();
    }
    load(id);
  }

  return { element, show };
}

function details(item, grid, place, signal, leave) {
  const title = titleOf(item);
  const ways = waysToSearch(item.id).map(({ key, symbol, name, href }, at) =>
    el(`a.button${at ? "" : ".primary"}`, { href, "aria-keyshortcuts": key }, icon(symbol), name),
  );
  const captions = item.modalities
    .flatMap((name) => storedInput(item, name).text ?? [])
    .filter((caption) => caption !== title)
    .map((caption) => el("li", caption));
  const labels = labelField(item, grid);
  signal.addEventListener("abort", labels.enter);
  const predictions = item.predicted_labels
    .filter(({ score }, place) => !place || score >= WORTH_SHOWING)
    .map((each) => prediction(each, labels.add));
  const taken = readableTime(item.metadata[TAKEN]);
  const metadata = Object.entries(item.metadata)
    .filter(([key]) => !(taken && key === TAKEN))
    .map(([key, value]) => [
      el("dt", key),
      el("dd", typeof value === "string" ? value : JSON.stringify(value)),
    ]);
  return el(
    "div.details",
    el("h2", title),
    taken && el("p.muted.taken", { title: item.metadata[TAKEN] }, `Taken ${taken}`),
    captions.length > 0 && el("ul.captions", { "aria-label": "Captions" }, captions),
    place,
    el("div.row.ways", ways),
    lockedNotice(),
    modalityFor("tags") ? tagEditor(item, signal, () => grid.update(item)) : fixedTags(item.tags),
    section("Labels", labels.element),
    predictions.length > 0 && section("Predicted labels", el("div.predictions", predictions)),
    section("Details", el("dl", whereabouts(item), metadata)),
    deletion(item, leave),
  );
}

const section = (title, content) => el("section", el("h3", title), content);

function whereabouts({ id, has_original }) {
  const file = fileOf(id);
  const folder = file?.folder || (has_original && "The top folder");
  const origin = file?.isAdded ? { From: "Added on this page" } : { Folder: folder };
  const rows = Object.entries(file ? { File: file.name, ...origin } : { Id: id });
  return rows.map(([name, text]) => text && [el("dt", name), el("dd", text)]).filter(Boolean);
}

function fixedTags(tags) {
  const chips = tags.map((tag) => el("span.chip", el("span.clip", tag)));
  return tags.length > 0 && section("Tags", el("div.row", chips));
}

function prediction({ label, score }, add) {
  return el(
    "button.prediction",
    { title: "Give it this label", onclick: () => add(label) },
    el("span.clip", label),
    bar(score),
    el("span.score", percent(score)),
  );
}

/** Each change is saved at once and in order. One that fails is taken back. */
function labelField(item, grid) {
  let saving = Promise.resolve();
  let unsaved = 0;
  const save = async (change) => {
    try {
      await changeLabels(item.id, change);
      const { add = [], remove = [] } = change;
      const expected = [...item.labels, ...add].filter((label) => !remove.includes(label));
      // Another tab may have changed other labels.
      item.labels = (await api(itemPath(item.id)).catch(() => ({ labels: expected }))).labels;
      grid.update(item);
      recount();
    } catch (error) {
      const isGuess = (name) => item.predicted_labels.some(({ label }) => label === name);
      field.restore(change.add?.find((name) => !isGuess(name)) ?? "");
      toast(`The labels were not saved. ${error.message}`);
    }
    if (!--unsaved) field.set(item.labels);
  };
  const field = chipField({
    name: "Labels",
    placeholder: "Add a label",
    optionsFor: labelOptions,
    onchange: (change) => {
      unsaved++;
      saving = saving.then(() => save(change));
    },
  });
  field.set(item.labels);
  return field;
}

function deletion(item, leave) {
  const row = el("div.row.editing");
  const start = el("button.quiet", { onclick: ask }, icon("trash"), "Delete");

  function ask() {
    const keep = el("button", { onclick: () => fill(row, start).firstChild.focus() }, "Keep");
    const note = el("span.muted", "You can restore it.");
    keep.style.minWidth = `${start.offsetWidth}px`; // It takes the place that was just pressed.
    fill(row, keep, el("button.danger", { onclick: remove }, "Move to trash"), note);
    keep.focus();
  }

  async function remove() {
    if (!(await trash([item.id], quoted([titleOf(item)])))) return;
    for (const field of row.parentNode.querySelectorAll("input")) field.value = "";
    if (row.checkVisibility()) leave();
  }

  return fill(row, start);
}
