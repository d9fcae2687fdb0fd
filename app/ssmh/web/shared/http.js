// One exchange with the service. Every request of the page goes through `send`.

import { ApiError } from "./errors.js";
import { collection, DEFAULT } from "./scope.js";

/** It is relative, so that the page works under a proxy's prefix. */
function address(path, { query = {}, within = collection }) {
  // A browser would resolve a name such as "..", and reach another collection.
  if (within && !/^[\w-]+$/.test(within)) throw new ApiError({ code: "unknown_collection" });
  const root = within && within !== DEFAULT ? `v1/collections/${within}` : "v1";
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined);
  return `${root}/${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

/**
 * The response, or an ApiError with the `seconds` to wait. A `body` may be a picture. `within`
 * names another collection than the page's, or for null the service itself.
 */
export async function send(path, { body, method = body ? "POST" : "GET", signal, ...where }, key) {
  const isFile = body instanceof Blob;
  const headers = {};
  const bytes = new TextEncoder().encode(key); // A header takes them, one to a character.
  if (key) headers.Authorization = `Bearer ${String.fromCharCode(...bytes)}`;
  if (body) headers["Content-Type"] = isFile ? "application/octet-stream" : "application/json";
  const options = { method, headers, signal, body: isFile ? body : JSON.stringify(body) };
  const response = await fetch(address(path, where), options).catch(() => {
    throw new ApiError({ code: "unreachable" });
  });
  if (response.ok) return response;
  const message = `The answer was HTTP ${response.status}. Check any proxy before the service.`;
  const answer = await response.json().catch(() => null);
  const error = new ApiError(answer?.error?.code ? answer.error : { code: "bad_answer", message });
  throw Object.assign(error, { seconds: Number(response.headers.get("Retry-After")) });
}
