// The folder that the service follows, if it follows one.

import { api, pause } from "./api.js";

const BUSY_MILLISECONDS = 1500;
const IDLE_MILLISECONDS = 3000;

/** The last answer of /v1/library. Its `following` is undefined until there has been one. */
export let library = {};

const listeners = [];
let watching = null;

/** `listener` is called after each look at the folder, and the next look waits for it. */
export const onLibrary = (listener) => listeners.push(listener);

/** Resolves after the first look. More follow only if the service follows a folder. */
export function watchLibrary() {
  return (watching ??= look().then(() => void keepLooking()));
}

async function keepLooking() {
  while (library.following !== false) {
    await pause(library.stage ? BUSY_MILLISECONDS : IDLE_MILLISECONDS);
    await look();
  }
  watching = null; // The service may be started again, with a folder.
}

async function look() {
  try {
    library = await api("library", { asks: false });
  } catch (error) {
    library = { ...library, stage: "", error: error.message, isLost: true };
  }
  for (const listener of listeners) await Promise.resolve().then(listener).catch(reportError);
}
