// What outlives a reload. A browser may refuse to store anything, and the page works all the same.

import { collection } from "./scope.js";

/** Each value belongs to a collection: the page's, or the one that `within` names. */
export function recall(name, { within } = {}) {
  const key = keyOf(name, within);
  return attempt(() => JSON.parse(sessionStorage.getItem(key) ?? localStorage.getItem(key)));
}

/** Keep a value until the tab is closed or, if `lasting`, for good. */
export function remember(name, value, { lasting = false, within } = {}) {
  const text = JSON.stringify(value);
  forget(name, { within });
  attempt(() => (lasting ? localStorage : sessionStorage).setItem(keyOf(name, within), text));
}

export function forget(name, { within } = {}) {
  const key = keyOf(name, within);
  attempt(() => [sessionStorage, localStorage].forEach((store) => store.removeItem(key)));
}

/** For null, the value is the whole service's. A proxy may serve several services on one host. */
function keyOf(name, within = collection) {
  return `ssmh:${location.pathname}${within ? `?${within}` : ""}:${name}`;
}

function attempt(action) {
  try {
    return action();
  } catch {
    return null;
  }
}
