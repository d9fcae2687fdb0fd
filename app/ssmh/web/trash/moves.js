// Moving items to the trash and back, and telling the user how it went.

import { api } from "../shared/api.js";
import { recount } from "../shared/collection.js";
import { count } from "../shared/dom.js";
import { announceDeletion, announceEdit, inBatches } from "../shared/edits.js";
import { ApiError } from "../shared/errors.js";
import { toast } from "../shared/states.js";

/** Resolves to whether all went. `name` stands for a single item. */
export async function trash(ids, name) {
  const send = (batch) => api("items/delete", { body: { ids: batch, trash: true } });
  const { answers, sent, error } = await inBatches(ids, send);
  const moved = answers.reduce((sum, { deleted }) => sum + deleted, 0);
  announceDeletion(sent);
  await recount();
  const done = `Moved ${name ?? count(moved, "item")} to the trash.`;
  const shortfall = moved ? `${done} The others stay.` : "Nothing was deleted.";
  toast(error ? `${shortfall} ${error.message}` : done, moved > 0 && (() => restore(sent)));
  return !error;
}

export async function restore(ids) {
  const send = (batch) => api("trash/restore", { body: { ids: batch } });
  const { answers, error } = await inBatches(ids, send);
  const restored = answers.reduce((sum, answer) => sum + answer.restored.length, 0);
  const [failure] = answers.flatMap(({ failed }) => failed);
  const reason = (error ?? (failure && new ApiError(failure)))?.message;
  await recount();
  announceEdit({ surely: true });
  const done = restored ? `Restored ${count(restored, "item")}.` : "Nothing was restored.";
  toast(reason ? `${done} ${restored ? "The others were not. " : ""}${reason}` : done);
}
