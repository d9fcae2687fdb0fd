// Giving a tag to the selected items, or taking one off them.

import { count, number, quoted } from "../shared/dom.js";
import { changeTags } from "../shared/edits.js";
import { tagOptions } from "../shared/names.js";
import { askForTag } from "../shared/prompt.js";
import { toast } from "../shared/states.js";

const OFFERED = 12;
const WAYS = {
  add: { action: "Tag", advice: "They keep their other tags.", opposite: "remove" },
  remove: { action: "Untag", advice: "Choose the tag to take off them.", opposite: "add" },
};

/** `way` is "add" or "remove". Resolves to the tag, or to "". */
export function chooseTag(items, way) {
  const title = `${WAYS[way].action} ${count(items.length, "item")}`;
  const byTag = Map.groupBy(
    items.flatMap((item) => item.tags),
    (tag) => tag,
  );
  const own = [...byTag].sort(([, a], [, b]) => b.length - a.length).map(([tag]) => tag);
  const help = way === "add" ? { optionsFor: tagOptions } : { offers: own.slice(0, OFFERED) };
  return askForTag({ title, explain: () => WAYS[way], ...help });
}

/** Undo changes back only the items that this changed. */
export async function retag(ids, way, tag, { undoable = true } = {}) {
  try {
    const { changed, failed } = await changeTags(ids, { [way]: [tag] }, { surely: true });
    const [items, name] = [count(changed.length, "item"), quoted([tag])];
    const done = way === "add" ? `Tagged ${items} ${name}.` : `Took ${name} off ${items}.`;
    const rest = failed.length ? ` ${number(failed.length)} failed. ${failed[0].message}` : "";
    const undo = () => retag(changed, WAYS[way].opposite, tag, { undoable: false });
    toast(done + rest, undoable && changed.length > 0 && undo);
  } catch (error) {
    toast(`Nothing was changed. ${error.message}`);
  }
}
