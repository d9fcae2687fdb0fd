// What is known of an item, as its own view tells it: when and where, its text, and its file.

import { el, icon } from "../shared/dom.js";
import { fileOf } from "../shared/preview.js";
import { copyPath, saveOriginal } from "../shared/saving.js";
import { readableTime } from "../shared/times.js";
import { isObject } from "./conditions.js";
import { TAKEN } from "./dates.js";
import { titleOfKey } from "./fields.js";
import { inputLink } from "./query.js";

const PLACE_PARTS = ["city", "region", "country"];

export function timeLine({ metadata }) {
  const taken = readableTime(metadata[TAKEN]);
  return taken && el("p.muted.taken", { title: metadata[TAKEN] }, `Taken ${taken}`);
}

/** Each name leads to all that was taken there. */
export function placeLine({ metadata: { place } }) {
  const parts = PLACE_PARTS.filter((part) => typeof place?.[part] === "string");
  const link = (part, at) => {
    const wanted = parts.slice(at).map((each) => [`place.${each}`, [place[each]]]);
    const href = inputLink({ filter: JSON.stringify(Object.fromEntries(wanted)) });
    const title = `Show all from this ${part}`;
    return el("a.chip", { href, title }, !at && icon("pin"), el("span.clip", place[part]));
  };
  return parts.length > 0 && el("div.row.place", parts.map(link));
}

export function pictureText({ ocr }) {
  const hasText = typeof ocr === "string" && ocr.trim() !== "";
  return hasText && el("p.lettering", { tabindex: 0, dir: "auto" }, ocr);
}

/** The file, and the metadata that the lines above leave out. */
export function factList(item) {
  const { place, ...others } = item.metadata;
  if (readableTime(others[TAKEN])) delete others[TAKEN];
  const rows = [...whereabouts(item), ...Object.entries(others), ...unnamed(place)];
  const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  return el(
    "dl",
    rows.map(([name, value]) => [el("dt", titleOfKey(name) ?? name), el("dd", text(value))]),
  );
}

function unnamed(place) {
  if (!isObject(place)) return place === undefined ? [] : [["place", place]];
  const { lat, lon } = place;
  const isPoint = Number.isFinite(lat) && Number.isFinite(lon);
  const isTold = ([part, value]) =>
    PLACE_PARTS.includes(part) ? typeof value === "string" : isPoint && /^(lat|lon)$/.test(part);
  const rest = Object.entries(place).filter((pair) => !isTold(pair));
  return [
    isPoint && ["Position", `${lat.toFixed(5)}, ${lon.toFixed(5)}`],
    rest.length > 0 && ["place", Object.fromEntries(rest)],
  ].filter(Boolean);
}

function whereabouts({ id, has_original }) {
  const file = fileOf(id);
  const folder = file?.folder || (has_original && "The top folder");
  const origin = file?.isAdded ? { From: "Added on this page" } : { Folder: folder };
  return Object.entries(file ? { File: file.name, ...origin } : { Id: id }).filter(
    ([, text]) => text,
  );
}

/** The service tells the path only to those who may know it. */
export function fileActions(item) {
  const download = { onclick: () => saveOriginal(item) };
  const copy = { onclick: () => copyPath(item.path), title: item.path };
  const actions = [
    item.has_original && el("button", download, icon("download"), "Download"),
    typeof item.path === "string" && el("button", copy, icon("folder"), "Copy path"),
  ];
  return actions.some(Boolean) && el("div.row.file-actions", actions);
}
