// How an item looks: its thumbnail or, if it has none, a card of its words.

import { itemPath, request } from "./api.js";
import { count, el, icon } from "./dom.js";
import { clock } from "./times.js";

const CARD_TAGS = 8;

const waiting = new WeakMap();
const nearScreen = new IntersectionObserver(
  (entries) => {
    for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
      nearScreen.unobserve(target);
      load(target, waiting.get(target));
    }
  },
  { rootMargin: "600px" },
);

/** The `name` and `folder` of the file that an id stands for, or null if it stands for none. */
export function fileOf(id) {
  const [, folder = "", name] = id.match(/^(?:(.*)[/\\])?([^/\\]+\.\w{2,5})$/) ?? [];
  return name ? { name, folder, isAdded: /^added\/[\da-f]{16}$/.test(folder) } : null;
}

export function titleOf({ id, metadata, caption }) {
  const names = [metadata.title, metadata.name, caption, fileOf(id)?.name];
  return names.find((name) => typeof name === "string" && name.trim()) ?? id;
}

export const isVideo = (item) => item.metadata?.kind === "video";
export const isRaw = (item) => item.metadata?.kind === "raw";

/** A hit in a video shows the frame `at` its second. */
export function preview(item) {
  const frame = el("span.preview", badges(item));
  if (item.has_thumbnail) {
    waiting.set(frame, item);
    nearScreen.observe(frame);
  } else {
    frame.append(card(item));
  }
  return frame;
}

/** Rejects if the browser cannot read the picture. */
export async function imageOf(blob) {
  const image = el("img", { src: URL.createObjectURL(blob), alt: "", draggable: "false" });
  await image.decode().finally(() => URL.revokeObjectURL(image.src));
  return image;
}

// The thumbnail is fetched, because an <img> cannot send the key.
async function load(frame, item) {
  try {
    const response = await request(`${itemPath(item.id)}/thumbnail`, { query: { at: item.at } });
    frame.append(await imageOf(await response.blob()));
  } catch {
    frame.append(card(item));
  }
}

function badges(item) {
  const moment = Number.isFinite(item.at) && clock(item.at);
  const video = moment ? `Video, at ${moment}` : "Video";
  const all = [
    item.copies > 0 && el("span", `+${count(item.copies, "copy", "copies")}`),
    isVideo(item) &&
      el(
        "span",
        { role: "img", "aria-label": video, title: video },
        icon("play"),
        moment || "Video",
      ),
    isRaw(item) && el("span", { title: "A raw file, shown by its preview" }, "RAW"),
  ];
  return all.some(Boolean) && el("span.badges", all);
}

function card(item) {
  const tags = item.tags.slice(0, CARD_TAGS).map((tag) => el("span.chip", el("span.clip", tag)));
  const words = item.caption ? el("span", item.caption) : tags;
  return el("span.words", item.caption || tags.length ? words : icon("layers"));
}
