// The Copies view: pictures that are there more than once, a few groups at a time.

import { api } from "../shared/api.js";
import { count, el, fill } from "../shared/dom.js";
import { onDelete, onEdit } from "../shared/edits.js";
import { lockedNotice } from "../shared/key.js";
import { library, onLibrary } from "../shared/library.js";
import { confirmed } from "../shared/prompt.js";
import { parameters } from "../shared/route.js";
import { errorState, loadingState, state, toast } from "../shared/states.js";
import { carryOut, fetchItems, planFor } from "./groups.js";
import { groupPanel } from "./panel.js";

const PAGE = 20;

/** With `of` in the URL, it shows only that item's group. */
export function copiesView() {
  const about = el("p.muted", { role: "status" });
  const clearAll = el(
    "button.danger.editing",
    { onclick: () => clear(groups, true) },
    "Trash all extra copies",
  );
  const everything = el("a.button", { href: "?view=copies" }, "Show all copies");
  const list = el("div.copies-list");
  const end = el("div.stack", { tabindex: -1 });
  const heading = el("div.row.spread", el("div", el("h1", "Copies"), about), clearAll, everything);
  const element = el("div.page", heading, lockedNotice(), list, end);
  let panels = new Map(); // By their ids, so that a group that stays is not drawn again.
  let [groups, drawn, latest, isBusy, mayGrow] = [[], PAGE, 0, false, false];

  async function attempt(work) {
    const asked = ++latest;
    try {
      await work(() => asked === latest);
    } catch (error) {
      if (asked === latest) fill(end, errorState("The copies cannot be listed", error, load));
    }
  }

  function load() {
    mayGrow = Boolean(library.stage);
    return attempt(async (isCurrent) => {
      const [answer, of] = [await api("duplicates"), parameters().get("of")];
      if (!isCurrent()) return;
      groups = of ? answer.groups.filter((group) => group.includes(of)) : answer.groups;
      panels.clear();
      await draw(isCurrent);
    });
  }

  async function draw(isCurrent) {
    const shown = new Map(groups.slice(0, drawn).map((group) => [JSON.stringify(group), group]));
    const found = await fetchItems(
      [...shown].flatMap(([key, ids]) => (panels.has(key) ? [] : ids)),
    );
    if (!isCurrent()) return;
    const panelOf = (key, group) =>
      panels.get(key) ?? groupPanel(group, found, () => clear([group]));
    const focused = [...list.children].findIndex((each) => each.contains(document.activeElement));
    const wasAtEnd = end.contains(document.activeElement) && list.children.length;
    panels = new Map([...shown].map(([key, group]) => [key, panelOf(key, group)]));
    fill(list, [...panels.values()]);
    describe();
    const place = wasAtEnd || focused;
    if (place >= 0) (list.children[place] ?? end).focus({ preventScroll: true });
  }

  function describe() {
    const extra = groups.reduce((sum, group) => sum + group.length - 1, 0);
    const tally = `${count(extra, "extra copy", "extra copies")} of ${count(groups.length, "picture")}.`;
    const caveat = mayGrow ? "The folder is still being looked through, so more may turn up." : "";
    const onclick = () => {
      drawn += PAGE;
      attempt(draw);
    };
    about.textContent = groups.length ? `${tally} ${caveat}` : "";
    clearAll.hidden = !groups.length || !everything.hidden;
    const advice =
      caveat || "A picture that is here twice, even resized or cropped, would be listed.";
    fill(
      end,
      !groups.length && state("like", "No copies", advice),
      groups.length > drawn && el("button", { onclick }, "Show more"),
    );
  }

  /** The items are read again, since a tag may be new, or the copy to keep gone. */
  async function clear(chosen, asks = false) {
    if (isBusy) return;
    element.ariaBusy = isBusy = true;
    try {
      const items = await fetchItems(chosen.flat());
      const plans = chosen
        .map((group) => planFor(group, items))
        .filter(({ going }) => going.length);
      if (!plans.length)
        toast("Nothing was moved. Each copy is ticked to keep, or no longer there.");
      else if (!asks || (await confirmed(question(plans)))) await carryOut(plans);
    } catch (error) {
      toast(`Nothing was moved. ${error.message}`);
    }
    element.ariaBusy = isBusy = false;
  }

  function show() {
    [drawn, about.textContent, clearAll.hidden] = [PAGE, "", true];
    everything.hidden = !parameters().get("of");
    fill(list);
    fill(end, loadingState("Looking for copies…"));
    load();
  }

  onDelete((ids) => {
    if (!element.isConnected) return;
    const gone = new Set(ids);
    groups = groups.map((group) => group.filter((id) => !gone.has(id))).filter((left) => left[1]);
    attempt(draw);
  });
  onEdit(() => element.isConnected && !isBusy && load());
  onLibrary(() => element.isConnected && mayGrow && !library.stage && !groups.length && load());
  return { element, show };
}

function question(plans) {
  const copies = plans.reduce((sum, { going }) => sum + going.length, 0);
  const gaining = plans.filter(({ tags }) => tags.length).length;
  const losing = plans.filter(({ labels, captions }) => labels.length || captions.length).length;
  const advice = [
    "The best copy of each picture stays, unless you ticked otherwise.",
    gaining && `Tags pass to the kept copy in ${count(gaining, "group")}.`,
    losing && `In ${count(losing, "group")}, a label or caption does not pass.`,
    "You can restore them, and no file is touched.",
  ];
  return {
    title: `Move ${count(copies, "copy", "copies")} to the trash?`,
    advice: advice.filter(Boolean).join(" "),
    action: "Move to trash",
  };
}
