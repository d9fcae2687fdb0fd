// What outlives a reload. A browser may refuse to store anything, and the page works all the same.

export function recall(name) {
  const key = keyOf(name);
  return attempt(() => JSON.parse(sessionStorage.getItem(key) ?? localStorage.getItem(key)));
}

/** Keep a value until the tab is closed or, if `lasting`, for good. */
export function remember(name, value, { lasting = false } = {}) {
  const text = JSON.stringify(value);
  attempt(() => (lasting ? localStorage : sessionStorage).setItem(keyOf(name), text));
}

export function forget(name) {
  attempt(() => [sessionStorage, localStorage].forEach((store) => store.removeItem(keyOf(name))));
}

function keyOf(name) {
  return `ssmh:${location.pathname}:${name}`; // A proxy may serve several collections on one host.
}

function attempt(action) {
  try {
    return action();
  } catch {
    return null;
  }
}
