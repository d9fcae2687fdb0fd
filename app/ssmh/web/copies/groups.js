// Groups of copies: their items, which of them to keep, and trashing the others.

import { api } from "../shared/api.js";
import { count } from "../shared/dom.js";
import { announceEdit, sendTags } from "../shared/edits.js";
import { sameName } from "../shared/names.js";
import { toast } from "../shared/states.js";
import { trash } from "../trash/moves.js";

const ADDRESS_LENGTH = 6000; // Proxies often refuse 8,192.
const LISTED_AT_ONCE = 1000;

const choices = new Map();

/** The best copy is kept, until the user chooses. */
export const isKept = (id, group) => choices.get(id) ?? id === group[0];

export function choose(id, group, wanted) {
  for (const each of group) choices.set(each, each === id ? wanted : isKept(each, group));
}

/** By id, those of the items that are still there. */
export async function fetchItems(ids) {
  const batches = [];
  let room = 0;
  for (const id of ids) {
    const length = `${new URLSearchParams({ "": JSON.stringify(id) })}%2C`.length;
    if (length > room) {
      batches.push([]);
      room = ADDRESS_LENGTH;
    }
    room -= length;
    batches.at(-1).push(id);
  }
  const found = new Map();
  for (const $ids of batches) {
    const query = { filter: JSON.stringify({ $ids }), limit: LISTED_AT_ONCE };
    for (const item of (await api("items", { query })).items) found.set(item.id, item);
  }
  return found;
}

/**
 * What clearing a group does: the items that are `going`, the `tags` that pass from them to the
 * `heir`, and the `labels` and `captions` that no kept copy has. If none is kept, none goes.
 */
export function planFor(group, items) {
  const present = group.flatMap((id) => items.get(id) ?? []);
  const kept = present.filter(({ id }) => isKept(id, group));
  const going = kept.length ? present.filter(({ id }) => !isKept(id, group)) : [];
  const lost = (field) => {
    const [held, leaving] = [kept, going].map((some) => some.flatMap((item) => item[field] ?? []));
    return [...new Set(leaving)].filter((name) => !held.some((own) => sameName(own, name)));
  };
  return {
    heir: kept[0],
    going,
    tags: lost("tags"),
    labels: lost("labels"),
    captions: lost("caption"),
  };
}

/** A copy goes only once its tags have passed on. Undo takes them back. */
export async function carryOut(plans) {
  const gifts = plans.flatMap(({ heir, tags }) => tags.map((tag) => ({ tag, id: heir.id })));
  const [given, refused] = [new Map(), new Map()];
  for (const [tag, heirs] of Map.groupBy(gifts, ({ tag }) => tag)) {
    const ids = heirs.map(({ id }) => id);
    const { changed, failed } = await sendTags(ids, { add: [tag] });
    given.set(tag, changed);
    for (const error of failed) refused.set(error.id, error);
  }

  async function takeBack() {
    for (const [tag, ids] of given) await sendTags(ids, { remove: [tag] });
  }

  if (given.size) announceEdit();
  const ready = plans.filter(({ heir }) => !refused.has(heir?.id));
  const ids = ready.flatMap(({ going }) => going.map(({ id }) => id));
  const [error] = refused.values();
  const stay = `Copies whose tags could not be passed on stay. ${error?.message}`;
  if (!ids.length) return toast(error ? stay : "Nothing was moved. These copies have changed.");
  const note = error ? stay : given.size > 0 && "The tags are on what you kept.";
  await trash(ids, { name: count(ids.length, "copy", "copies"), note, takeBack });
}
