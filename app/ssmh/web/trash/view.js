// The Trash view: what was deleted, to bring back or to give up for good.

import { api } from "../shared/api.js";
import { count, el, fill } from "../shared/dom.js";
import { onEdit } from "../shared/edits.js";
import { lockedNotice } from "../shared/key.js";
import { preview, titleOf } from "../shared/preview.js";
import { confirmed } from "../shared/prompt.js";
import { errorState, loadingState, state, toast } from "../shared/states.js";
import { restore } from "./moves.js";

const PAGE = 120;
const LISTED_AT_ONCE = 1000;

export function trashView() {
  const about = el("p.muted", { role: "status" });
  const actions = el(
    "div.row.editing",
    el("button", { onclick: restoreAll }, "Restore all"),
    el("button.danger", { onclick: empty }, "Empty the trash"),
  );
  const body = el("div.stack", { tabindex: -1 });
  const heading = el("div.row.spread", el("div", el("h1", "Trash"), about), actions);
  const element = el("div.page", heading, lockedNotice(), body);
  let [items, total, drawn, latest] = [[], 0, PAGE, 0];

  async function load() {
    const asked = ++latest;
    try {
      const listed = await listTrash(drawn);
      if (asked !== latest) return;
      ({ items, total } = listed);
      render();
    } catch (error) {
      fill(body, errorState("The trash cannot be listed", error, load));
    }
  }

  function render() {
    const buttons = () => [...body.querySelectorAll("button")];
    const focused = buttons().indexOf(document.activeElement);
    const onclick = () => {
      drawn += PAGE;
      load();
    };
    actions.hidden = !items.length;
    about.textContent = items.length
      ? `${count(total, "item")}. Tags and labels are kept until you empty the trash.`
      : "";
    fill(
      body,
      items.length
        ? el("ul.grid", { "aria-label": "Deleted items" }, items.map(tile))
        : state("trash", "The trash is empty", "What you delete waits here, and can be restored."),
      total > items.length && el("button", { onclick }, "Show more"),
    );
    if (focused < 0) return;
    (buttons()[focused] ?? buttons().at(-1) ?? body).focus({ preventScroll: true });
  }

  function restoreAll() {
    listTrash(Infinity).then(
      (all) => restore(all.items.map(({ id }) => id)),
      (error) => toast(`Nothing was restored. ${error.message}`),
    );
  }

  async function empty() {
    await load(); // Another tab may have put more there.
    const title = `Delete ${count(total, "item")} for good?`;
    const advice =
      "Their tags and labels are lost, and so are pictures that were added on this page. " +
      "Files in a followed folder stay on disk. This cannot be undone.";
    if (!items.length || !(await confirmed({ title, advice, action: "Delete for good" }))) return;
    await api("trash", { method: "DELETE" }).then(
      () => toast("The trash was emptied."),
      (error) => toast(`The trash was not emptied. ${error.message}`),
    );
    await load();
    body.focus({ preventScroll: true });
  }

  function show() {
    [drawn, actions.hidden, about.textContent] = [PAGE, true, ""];
    fill(body, loadingState("Opening the trash…"));
    load();
  }

  onEdit(() => element.isConnected && load());
  return { element, show };
}

async function listTrash(wanted) {
  const items = [];
  let page = {};
  do {
    const limit = Math.min(wanted - items.length, LISTED_AT_ONCE);
    page = await api("trash", { query: { limit, cursor: page.next_cursor } });
    items.push(...page.items);
  } while (page.next_cursor && items.length < wanted);
  return { items, total: page.total };
}

function tile(item) {
  const title = titleOf(item);
  const onclick = () => restore([item.id]);
  return el(
    "li.tile.trashed",
    { "data-id": item.id },
    preview(item),
    el("span.caption", el("span.clip", { title }, title)),
    el("button.link.editing", { "aria-label": `Restore ${title}`, onclick }, "Restore"),
  );
}
