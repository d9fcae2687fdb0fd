// The Tags view: every tag, to rename, merge or remove on all items at once.

import { carriersLink } from "../search/query.js";
import { api } from "../shared/api.js";
import { modalityFor } from "../shared/collection.js";
import { count, el, fill, iconButton, number, quoted } from "../shared/dom.js";
import { renameTag } from "../shared/edits.js";
import { lockedNotice } from "../shared/key.js";
import { matchingTags, sameName, tagOptions } from "../shared/names.js";
import { askForTag, confirmed } from "../shared/prompt.js";
import { errorState, loadingState, state, toast } from "../shared/states.js";

const LISTED = 300;

export function tagsView() {
  const field = { "aria-label": "Find a tag", placeholder: "Find a tag", maxlength: 1000 };
  const input = el("input", { ...field, type: "search", autocapitalize: "off", oninput: load });
  const body = el("div.stack", { tabindex: -1 });
  const about = el("p.muted", "A change here applies to every item that has the tag.");
  const heading = el("div.row.spread", el("div", el("h1", "Tags"), about), input);
  const element = el("div.page", heading, lockedNotice(), body);
  let latest = 0;

  async function load() {
    const [asked, prefix] = [++latest, input.value.trim()];
    try {
      const { tags } = await api("tags", { query: { prefix, k: LISTED } });
      if (asked === latest) fill(body, tags.length ? list(tags) : nothing(prefix));
    } catch (error) {
      if (asked === latest) fill(body, errorState("The tags cannot be listed", error, load));
    }
  }

  function list(tags) {
    const cut = `These are the ${number(LISTED)} most used. Type to find another.`;
    return [
      el("ul.tag-list", { "aria-label": "Tags" }, tags.map(row)),
      tags.length === LISTED && el("p.muted.aside", cut),
    ];
  }

  function row({ tag, count: uses }) {
    return el(
      "li",
      el("a.clip", { href: carriersLink(tag), title: "Show its items" }, tag),
      el("span.score", number(uses)),
      el(
        "span.row.editing",
        iconButton("pencil", `Rename ${tag}`, () => rename(tag)),
        iconButton("trash", `Remove ${tag} everywhere`, () => remove(tag, uses)),
      ),
    );
  }

  async function rename(tag) {
    const explain = async (typed) => {
      const known = typed && !sameName(typed, tag) ? await matchingTags(typed) : [];
      if (!known.some(({ value }) => sameName(value, typed))) {
        return { advice: "Give it a new name, or another tag’s to merge them.", action: "Rename" };
      }
      const advice = `${quoted([typed])} exists. The two become one, and this cannot be undone.`;
      return { advice, action: "Merge" };
    };
    const title = `Rename ${quoted([tag])}`;
    const to = await askForTag({ title, value: tag, optionsFor: tagOptions, explain });
    if (to && to !== tag) change(tag, to, `${quoted([tag])} is now ${quoted([to])} on`);
  }

  async function remove(tag, uses) {
    const title = `Remove ${quoted([tag])} from ${count(uses, "item")}?`;
    const advice = "The items stay, with their other tags. This cannot be undone.";
    if (await confirmed({ title, advice, action: "Remove" })) {
      change(tag, null, `Took ${quoted([tag])} off`);
    }
  }

  async function change(from, to, done) {
    try {
      const { changed, failed } = await renameTag(from, to);
      const rest = failed.length ? ` ${number(failed.length)} kept it. ${failed[0].message}` : "";
      toast(`${done} ${count(changed, "item")}.${rest}`);
    } catch (error) {
      toast(`The tag was not changed. ${error.message}`);
    }
    await load();
    if (document.activeElement === document.body) body.focus({ preventScroll: true });
  }

  function show() {
    input.hidden = about.hidden = !modalityFor("tags");
    if (input.hidden) return fill(body, state("tag", "This model takes no tags", "Use labels."));
    input.value = "";
    fill(body, loadingState("Loading the tags…"));
    load();
  }

  return { element, show };
}

function nothing(prefix) {
  if (prefix) return state("search", `No tag starts with ${quoted([prefix])}`);
  return state("tag", "There are no tags yet", "Open an item and give it one.");
}
