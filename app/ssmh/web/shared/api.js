// Calls to the service. They ask for a key when one is needed, and wait when it is busy.

import { askForKey, authorization } from "./key.js";

const ATTEMPTS = 5;
const LASTING = ["no_model", "missing_model", "too_many_tasks"]; // A second's wait will not help.

export class ApiError extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** The answer's JSON, or an ApiError. `path` follows /v1/, and a `body` may be a picture. */
export async function api(path, options) {
  const response = await request(path, options);
  return response.status === 204 ? null : response.json();
}

/** A call that the user did not cause has `asks: false`, and never opens the dialog for a key. */
export async function request(path, options = {}) {
  const { query = {}, body, method = body ? "POST" : "GET", signal, asks = true } = options;
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined);
  const url = `v1/${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
  for (let attempt = 1; ;) {
    const credentials = authorization();
    const response = await send(url, { method, body, signal }, credentials);
    if (response.ok) return response;
    const error = await errorOf(response);
    const seconds = Number(response.headers.get("Retry-After"));
    if (response.status === 401 || error.code === "read_only_key") {
      if (credentials === authorization() && !(asks && (await askForKey(error.code)))) throw error;
    } else if (seconds && !LASTING.includes(error.code) && attempt++ < ATTEMPTS) {
      await sleep(1000 * seconds);
    } else {
      throw error;
    }
  }
}

export function itemPath(id) {
  if (id === "." || id === "..") {
    // Browsers resolve these however they are encoded, and would reach another item.
    throw new ApiError("invalid_id", `A browser cannot ask for the id “${id}”. Use another id.`);
  }
  return `items/${encodeURIComponent(id)}`;
}

/** A stored item's input. It is under `nested_inputs` if its modality is named like a field. */
export function storedInput(item, modality) {
  const nested = item.nested_inputs ?? {};
  return Object.hasOwn(nested, modality) ? nested[modality] : item[modality];
}

export const setLabels = (id, labels) => api(itemPath(id), { method: "PATCH", body: { labels } });

export const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

/** The wait between two polls, which lasts for as long as the tab is hidden. */
export async function pause(milliseconds) {
  await sleep(milliseconds);
  while (document.hidden) {
    await new Promise((wake) => addEventListener("visibilitychange", wake, { once: true }));
  }
}

async function send(url, { method, body, signal }, credentials) {
  const isFile = body instanceof Blob;
  const headers = {};
  if (credentials) headers.Authorization = credentials;
  if (body) headers["Content-Type"] = isFile ? "application/octet-stream" : "application/json";
  try {
    return await fetch(url, { method, headers, signal, body: isFile ? body : JSON.stringify(body) });
  } catch {
    throw new ApiError("unreachable", "The service does not answer. Check that it is running.");
  }
}

async function errorOf(response) {
  try {
    const { code, message } = (await response.json()).error;
    return new ApiError(code, message);
  } catch {
    const message = `The answer was HTTP ${response.status}. Check any proxy before the service.`;
    return new ApiError("bad_answer", message);
  }
}
