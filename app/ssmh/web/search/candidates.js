// "Find more for this tag": the items that lack a tag, to tick and tag in one step.

import { count, el, fill, icon, keyedButton, number, quoted } from "../shared/dom.js";
import { changeTags } from "../shared/edits.js";
import { lockedNotice } from "../shared/key.js";
import { preview, titleOf } from "../shared/preview.js";
import { toast } from "../shared/states.js";
import { fetchCarriers } from "./pages.js";
import { carriersLink } from "./query.js";
import { results } from "./results.js";
import { tickList } from "./ticks.js";

const EXAMPLES_SHOWN = 5;
const EXAMPLES_COUNTED = 200;

/** By tag, the items that each step changed. Kept here, so that undo outlasts other searches. */
const histories = new Map();

export function findMoreButton(onclick) {
  return el("button.more.editing", { onclick }, icon("sparkle"), "Find more for this tag");
}

/** Like `results`, with a `heading`, a bar to tag and undo, and `onKey(key)` for shortcuts. */
export function candidates(query, { depth }) {
  const tag = query.more;
  if (!histories.has(tag)) histories.set(tag, []);
  const steps = histories.get(tag);
  const ticks = tickList(render, tag);
  const found = results(query, { depth, ticks, onload: showExamples });
  const examples = el("a.examples", { href: carriersLink(tag) });
  const invitation = `Tick what should have ${quoted([tag])}.`;
  const message = el("p", { role: "status" }, steps.length ? tagged(steps.at(-1)) : invitation);
  const undoButton = keyedButton("button", "Undo", "U", undo);
  const clearButton = el("button.quiet", { onclick: clear }, "Untick all");
  const tagButton = keyedButton("button.primary", "", "T", apply);
  let busy = false;

  function apply() {
    const items = ticks.items();
    if (!items.length) return;
    step("Nothing was tagged.", async () => {
      const { changed, failed } = await send(items, { add: [tag] });
      const again = failed.filter(({ code }) => code !== "unknown_item").map(({ id }) => id);
      found.grid.remove(items.map(({ id }) => id).filter((id) => !again.includes(id)));
      if (changed.length) steps.push(changed);
      const text = changed.length || failed.length ? tagged(changed) : "They had the tag already.";
      return { text, changed, failed };
    });
  }

  /** The items come back ticked, so that one slip does not cost the whole step. */
  function undo() {
    if (!steps.length) return;
    step("Nothing was undone.", async () => {
      const { changed, failed } = await send(steps.at(-1), { remove: [tag] });
      steps.pop();
      ticks.add(changed);
      return { text: `Took the tag off ${count(changed.length, "item")}.`, changed, failed };
    });
  }

  function clear() {
    ticks.clear();
    focusGrid();
  }

  /** One step at a time: a second press would undo a step that was never meant. */
  async function step(ifItFails, change) {
    if (busy) return;
    busy = true;
    render();
    try {
      const { text, changed, failed } = await change();
      fill(message, text, failed.length > 0 && problem(` ${failures(failed)}`));
      render();
      if (!changed.length) found.outdate(); // Someone else has changed these items.
      if (element.isConnected) scrollTo(0, 0);
      await found.freshen();
    } catch (error) {
      fill(message, problem(`${ifItFails} ${error.message}`));
      if (!element.isConnected) toast(message.textContent);
    }
    busy = false;
    render();
    if (document.activeElement.matches("body, :disabled")) focusGrid();
  }

  function focusGrid() {
    found.grid.focus(found.grid.items[0]?.id, { preventScroll: true });
  }

  function render() {
    const ticked = ticks.items().length;
    element.ariaBusy = String(busy);
    tagButton.firstChild.data = ticked ? `Tag ${count(ticked, "item")}` : "Tag the ticked";
    tagButton.disabled = !ticked;
    clearButton.hidden = !ticked;
    undoButton.hidden = !steps.length;
  }

  function tagged(items) {
    return `Tagged ${count(items.length, "item")} ${quoted([tag])}.`;
  }

  async function showExamples() {
    render();
    // The candidates' own search reports what is wrong.
    const items = await fetchCarriers(tag, EXAMPLES_COUNTED).catch(() => []);
    const total = `${number(items.length)}${items.length < EXAMPLES_COUNTED ? "" : "+"}`;
    const pictures = items.filter((item) => item.has_thumbnail).slice(0, EXAMPLES_SHOWN);
    fill(examples, items.length > 0 && [pictures.map(preview), el("span", `${total} so far`)]);
  }

  const advice = "The likeliest come first. Each one that you tag improves the rest.";
  const title = el("div", el("h2", `More for ${quoted([tag])}`), el("p.muted", advice));
  const heading = el("div.row.candidates-heading", title, examples);
  const element = el(
    "div.candidates",
    lockedNotice(),
    found.element,
    el(
      "div.tag-bar.editing",
      { role: "group", "aria-label": "Tagging" },
      el("div.said", message, undoButton),
      el("div.row", clearButton, tagButton),
    ),
  );
  render();
  const onKey = (key) => ({ t: apply, u: undo })[key]?.();
  return { ...found, element, summary: null, heading, onKey };
}

/** As `changeTags`, but with items for ids. */
async function send(items, change) {
  const byId = new Map(items.map((item) => [item.id, item]));
  const { changed, failed } = await changeTags([...byId.keys()], change);
  return {
    changed: changed.map((id) => byId.get(id)),
    failed: failed.map((error) => Object.assign(error, { item: byId.get(error.id) })),
  };
}

const problem = (text) => el("span.problem", { role: "alert" }, text);

function failures([first, ...others]) {
  const which = titleOf(first.item) + (others.length ? ` and ${number(others.length)} more` : "");
  return `${which} failed. ${first.message}`;
}
