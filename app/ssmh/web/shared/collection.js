// What the service holds, and what its model can take.

import { api } from "./api.js";
import { count, number } from "./dom.js";

/** The last answer of /v1/stats. */
export let stats = null;

const events = new EventTarget();

export const onCount = (listener) => events.addEventListener("count", listener);

export async function refreshStats(options) {
  stats = await api("stats", options);
  const counts = `${count(stats.items, "item")} · ${number(stats.labelled)} labelled`;
  document.querySelector("#counts").textContent = counts;
  // The styles then hide what is `.editing`, and show the `.locked` notices.
  document.body.classList.toggle("read-only", !stats.writable);
  events.dispatchEvent(new Event("count"));
}

/** Refresh the counts after a change. A failure is ignored, since the change itself succeeded. */
export const recount = () => refreshStats({ asks: false }).catch(() => {});

/** The first modality that takes "picture", "tags" or "text", if any does. */
export function modalityFor(kind) {
  return Object.keys(stats.inputs).find((name) => stats.inputs[name].includes(kind));
}

/** Pictures where there are any, since many have no tags. Otherwise the fullest modality. */
export function defaultTarget() {
  const pictures = modalityFor("picture") ?? "image";
  if (stats.modalities[pictures]) return pictures;
  return Object.keys(stats.inputs).sort((a, b) => stats.modalities[b] - stats.modalities[a])[0];
}
