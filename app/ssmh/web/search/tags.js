// An item's tags: editing them, taking suggested ones, and finding more for one.

import { api, itemPath, storedInput } from "../shared/api.js";
import { removableChip } from "../shared/chips.js";
import { complete } from "../shared/completion.js";
import { el, fill, icon, quoted } from "../shared/dom.js";
import { changeTags } from "../shared/edits.js";
import { sameName, tagOptions } from "../shared/names.js";
import { go } from "../shared/route.js";
import { toast } from "../shared/states.js";
import { findMoreButton } from "./candidates.js";
import { inputLink, moreLink } from "./query.js";

const SUGGESTED = 6;
const SPARE = 12; // More suggestions, which move up as others are taken.

/**
 * Each change shows at once and is saved in order. `onsave()` is called when `item` has it.
 * What is typed when `leaving` aborts is saved too.
 */
export function tagEditor(item, leaving, onsave) {
  const pending = [];
  let saving = Promise.resolve(true);
  let suggested = null; // Until they have come, and for an item with no picture.

  const chips = el("span.contents");
  const field = { "aria-label": "Tags", placeholder: "Add a tag", oninput: () => showChoice() };
  const input = el("input", field);
  const choose = ({ value, isNew }) => edit({ add: isNew ? atCommas(value) : [value] });
  const list = complete(input, { optionsFor: tagOptions, choose, endsAtComma: () => true });
  const choice = el("select", { "aria-label": "Tag to find more for" });
  const more = findMoreButton(findMore);
  const message = el("div.row.outcome", { role: "status" });
  const suggestions = el("div.row.suggestions.editing", {
    role: "group",
    "aria-label": "Suggested tags",
  });

  function tags() {
    const applied = (before, { add = [], remove = [] }) => [
      ...before.filter((tag) => !includes(remove, tag)),
      ...add.filter((tag) => !includes(before, tag)),
    ];
    return pending.reduce(applied, item.tags);
  }

  function edit(change, { typed = true } = {}) {
    if (change.add?.length === 0) return;
    pending.push(change);
    fill(message);
    render(change.add?.at(-1));
    saving = saving.then(() => save(change, typed));
  }

  /** Resolves to whether it was saved. */
  async function save(change, typed) {
    try {
      const [failure] = (await changeTags([item.id], change)).failed;
      if (failure) throw failure;
      // The service tidies spellings, and someone else may have changed other tags.
      item.tags = (await api(itemPath(item.id)).catch(() => ({ tags: tags() }))).tags;
      if (change.remove) offerUndo(change.remove);
      onsave();
      return true;
    } catch (error) {
      report(change, error);
      if (change.add && typed) input.value = [...change.add, ...atCommas(input.value)].join(", ");
      return false;
    } finally {
      pending.shift();
      render();
    }
  }

  function report({ add, remove }, error) {
    const text = `Could not ${add ? "add" : "remove"} ${quoted(add ?? remove)}. ${error.message}`;
    if (element.checkVisibility()) fill(message, el("span.problem", { role: "alert" }, text));
    else toast(text);
  }

  function offerUndo(removed) {
    const onclick = () => {
      edit({ add: removed });
      keepFocus(input);
    };
    const text = el("span.muted.clip", `Removed ${quoted(removed)}.`);
    fill(message, text, el("button.link", { onclick }, "Undo"));
  }

  /** A tag that was typed and not yet entered counts too. */
  async function findMore() {
    await list.settled();
    const [add, wanted] = [atCommas(input.value), choice.value];
    input.value = "";
    edit({ add });
    const saved = await saving;
    if (!element.checkVisibility() || (add.length && !saved)) return;
    const tag = item.tags.find((each) => sameName(each, wanted));
    if (tag) go(moreLink(tag));
  }

  function chip(tag) {
    const remove = () => {
      edit({ remove: [tag] });
      keepFocus(input);
    };
    const link = el("a.clip", { href: inputLink({ tags: [tag] }), title: "Search for it" }, tag);
    return removableChip(tag, remove, link);
  }

  function suggestion(tag, place) {
    const onclick = () => {
      edit({ add: [tag] }, { typed: false });
      keepFocus(suggestions.querySelectorAll("button")[place] ?? input);
    };
    const name = { "aria-label": `Add ${tag}`, onclick };
    return el("button.chip.offer", name, icon("plus"), el("span.clip", tag));
  }

  async function suggest() {
    try {
      suggested = await suggestedTags(item);
      render();
    } catch (error) {
      const excuse = el("p.muted.editing", `No tags can be suggested. ${error.message}`);
      suggestions.replaceWith(excuse);
    }
  }

  function render(newest) {
    const shown = tags();
    const offered = suggested?.filter((tag) => !includes(shown, tag)).slice(0, SUGGESTED);
    const none = shown.length ? "No other tag seems likely." : "No tag seems likely. Type one.";
    const offers = () => [
      el("span.muted", offered.length ? "Suggested" : none),
      offered.map(suggestion),
    ];
    redraw(chips, shown, () => shown.map(chip));
    if (offered) redraw(suggestions, offered.length ? offered : none, offers);
    suggestions.hidden = !offered;
    showChoice(newest);
  }

  function showChoice(newest) {
    const draft = atCommas(input.value).at(-1);
    const wanted = draft ?? newest ?? choice.value;
    const names = draft && !includes(tags(), draft) ? [...tags(), draft] : tags();
    const option = (tag) => el("option", { value: tag, selected: sameName(tag, wanted) }, tag);
    fill(choice, names.map(option));
    choice.hidden = names.length < 2;
    more.disabled = !names.length;
  }

  const element = el(
    "section.tags",
    el("div.heading", el("h3", "Tags"), el("div.find-more.editing", choice, more)),
    el("div.box", chips, input, list),
    message,
    suggestions,
  );
  leaving.addEventListener("abort", list.enter);
  render();
  suggest();
  return element;
}

const includes = (tags, tag) => tags.some((other) => sameName(other, tag));

function atCommas(text) {
  const parts = text.split(",").map((part) => part.trim());
  return parts.filter(Boolean);
}

/** Redraw only if the names differ. Otherwise each answer would take the focus off a chip. */
function redraw(element, names, content) {
  const drawn = JSON.stringify(names);
  if (element.drawn !== drawn) fill(element, content());
  element.drawn = drawn;
}

/** Restore the focus after a button has removed itself, without raising a phone's keyboard. */
function keepFocus(element) {
  const raisesKeyboard = element.matches("input") && !matchMedia("(hover)").matches;
  (raisesKeyboard ? element.closest("dialog") : element).focus({ preventScroll: true });
}

/** The tags that the picture alone suggests, the likeliest first. Null without one. */
async function suggestedTags(item) {
  const modality = item.modalities.find((name) => storedInput(item, name).features);
  if (!modality) return null;
  const { features, origin } = storedInput(item, modality);
  const query = { k: Math.min(item.tags.length + SUGGESTED + SPARE, 1000) };
  const path = `annotate/${encodeURIComponent(modality)}`;
  const { tags } = await api(path, { query, body: { features, origin } });
  return tags.filter(({ score }) => score > 0).map(({ tag }) => tag);
}
