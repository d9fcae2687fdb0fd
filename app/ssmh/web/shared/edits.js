// Changes to items. They count at once, so whatever shows search results listens for them.

import { api } from "./api.js";
import { ApiError } from "./errors.js";

const SENT_AT_ONCE = 500;

const edits = new EventTarget();

/** An edit that `surely` matters changes every list, and not only what words find. */
export const onEdit = (listener) =>
  edits.addEventListener("edit", (event) => listener(event.detail));
export const announceEdit = (detail = {}) =>
  edits.dispatchEvent(new CustomEvent("edit", { detail }));

/** `listener` gets the ids of the items that are gone. */
export const onDelete = (listener) =>
  edits.addEventListener("delete", (event) => listener(event.detail));
export const announceDeletion = (detail) =>
  edits.dispatchEvent(new CustomEvent("delete", { detail }));

/**
 * Resolves to the ids that `changed`, and to errors with the `id` of each that `failed`. `how` is
 * as for `announceEdit`.
 */
export async function changeTags(ids, { add = [], remove = [] }, how = {}) {
  const send = (batch) => api("items/tag", { body: { ids: batch, add, remove } });
  const { answers, sent, error } = await inBatches(ids, send);
  if (error && !sent.length) throw error;
  const changed = answers.flatMap((answer) => answer.changed);
  const unsent = ids.slice(sent.length).map((id) => ({ ...error, message: error.message, id }));
  if (changed.length) announceEdit(how);
  return { changed, failed: [...answers.flatMap(({ failed }) => failed), ...unsent].map(failure) };
}

/** On every item, and for null to nothing. Resolves to how many `changed`, and the `failed`. */
export async function renameTag(from, to) {
  const { changed, failed } = await api("tags/rename", { body: { from, to } });
  announceEdit({ surely: true });
  return { changed: changed.length, failed: failed.map(failure) };
}

/** Add and remove an item's labels, and leave its others. */
export async function changeLabels(id, { add = [], remove = [] }) {
  const items = [{ id, add_labels: add, remove_labels: remove }];
  const { changed, failed } = await api("items/update", { body: { items } });
  if (failed.length) throw new ApiError(failed[0]);
  if (changed.length) announceEdit();
}

/** Resolves to the `answers` of `send(batch)`, the ids that were `sent`, and any `error` after. */
export async function inBatches(ids, send) {
  const answers = [];
  let [done, size] = [0, SENT_AT_ONCE];
  while (done < ids.length) {
    const batch = ids.slice(done, done + size);
    try {
      answers.push(await send(batch));
      done += batch.length;
    } catch (error) {
      // The service's limits are settings, which it tells only by refusing.
      const isTooLarge = ["too_many_items", "body_too_large"].includes(error.code);
      if (!isTooLarge || batch.length === 1) return { answers, sent: ids.slice(0, done), error };
      size = Math.ceil(batch.length / 2);
    }
  }
  return { answers, sent: ids };
}

const failure = (each) => Object.assign(new ApiError(each), { id: each.id });
