// Calls to the service. They ask for a key when one is needed, and wait when it is busy.

import { ApiError } from "./errors.js";
import { send } from "./http.js";
import { askForKey, key, KEY_ERRORS } from "./key.js";

const ATTEMPTS = 5;
const LASTING = ["no_model", "missing_model", "too_many_tasks"]; // A second's wait will not help.

/** The answer's JSON, or an ApiError. `path` follows /v1/, and a `body` may be a picture. */
export async function api(path, options) {
  const response = await request(path, options);
  return response.status === 204 ? null : response.json();
}

/** A call that the user did not cause has `asks: false`, and never opens the dialog for a key. */
export async function request(path, { asks = true, ...options } = {}) {
  for (let attempt = 1; ;) {
    const tried = key;
    try {
      return await send(path, options, tried);
    } catch (error) {
      if (KEY_ERRORS.includes(error.code)) {
        if (tried === key && !(asks && (await askForKey(error.code)))) throw error;
      } else if (error.seconds && !LASTING.includes(error.code) && attempt++ < ATTEMPTS) {
        await sleep(1000 * error.seconds);
      } else {
        throw error;
      }
    }
  }
}

export function itemPath(id) {
  if (id === "." || id === "..") {
    // Browsers resolve these however they are encoded, and would reach another item.
    const message = `A browser cannot ask for the id “${id}”. Use another id.`;
    throw new ApiError({ code: "invalid_id", message });
  }
  return `items/${encodeURIComponent(id)}`;
}

/** A stored item's input. It is under `nested_inputs` if its modality is named like a field. */
export function storedInput(item, modality) {
  const nested = item.nested_inputs ?? {};
  return Object.hasOwn(nested, modality) ? nested[modality] : item[modality];
}

export const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

/** The wait between two polls, which lasts for as long as the tab is hidden. */
export async function pause(milliseconds) {
  await sleep(milliseconds);
  while (document.hidden) {
    await new Promise((wake) => addEventListener("visibilitychange", wake, { once: true }));
  }
}
