// Changes to items' words. They count at once, so whatever shows search results listens for them.

import { api } from "./api.js";

const edits = new EventTarget();

export const onEdit = (listener) => edits.addEventListener("edit", listener);
export const announceEdit = () => edits.dispatchEvent(new Event("edit"));

/** Resolves to `{ changed, failed }`. Unlike a patch, it cannot overwrite someone else's tags. */
export async function changeTags(ids, { add = [], remove = [] }) {
  const report = await api("items/tag", { body: { ids, add, remove } });
  if (report.changed.length) announceEdit();
  return report;
}
