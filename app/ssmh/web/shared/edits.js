// Changes to items. They count at once, so whatever shows search results listens for them.

import { api } from "./api.js";
import { recount } from "./collection.js";
import { ApiError } from "./errors.js";

const DELETED_AT_ONCE = 500;

const edits = new EventTarget();

export const onEdit = (listener) => edits.addEventListener("edit", listener);
export const announceEdit = () => edits.dispatchEvent(new Event("edit"));

/** `listener` gets the ids of the items that are gone. */
export const onDelete = (listener) =>
  edits.addEventListener("delete", (event) => listener(event.detail));
export const announceDeletion = (detail) =>
  edits.dispatchEvent(new CustomEvent("delete", { detail }));

/** Resolves to the ids that `changed`, and to errors with the `id` of each that `failed`. */
export async function changeTags(ids, { add = [], remove = [] }) {
  const report = await api("items/tag", { body: { ids, add, remove } });
  if (report.changed.length) announceEdit();
  const failed = report.failed.map((each) => Object.assign(new ApiError(each), { id: each.id }));
  return { changed: report.changed, failed };
}

/** Add and remove an item's labels, and leave its others. */
export async function changeLabels(id, { add = [], remove = [] }) {
  const items = [{ id, add_labels: add, remove_labels: remove }];
  const { changed, failed } = await api("items/update", { body: { items } });
  if (failed.length) throw new ApiError(failed[0]);
  if (changed.length) announceEdit();
}

/** Resolves to how many were `deleted` and, if it stopped short, the `error`'s message. */
export async function deleteItems(ids) {
  const report = { deleted: 0, error: null };
  let [done, size] = [0, DELETED_AT_ONCE];
  while (done < ids.length && !report.error) {
    const batch = ids.slice(done, done + size);
    try {
      report.deleted += (await api("items/delete", { body: { ids: batch } })).deleted;
      done += batch.length;
    } catch (error) {
      // The service's limits are settings, which it tells only by refusing.
      const isTooLarge = ["too_many_items", "body_too_large"].includes(error.code);
      if (isTooLarge && batch.length > 1) size = Math.ceil(batch.length / 2);
      else report.error = error.message;
    }
  }
  announceDeletion(ids.slice(0, done));
  await recount();
  return report;
}
