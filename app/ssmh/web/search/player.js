// A video in the item view: its frame at once, and then a player if the browser can play it.

import { itemPath, request, sleep } from "../shared/api.js";
import { el, fileSize, fill, icon } from "../shared/dom.js";
import { preview, titleOf } from "../shared/preview.js";
import { directAddress, saveOriginal } from "../shared/saving.js";
import { FETCH_DELAY_MILLISECONDS } from "./original.js";

const FETCHED_UNASKED_BYTES = 50e6;

/** It plays from the item's `at`. `signal` is as for `pictureStage`. */
export function videoStage(item, signal) {
  const note = el("div.row.stage-note", { role: "status" });
  const element = el("div.stage.large", preview(item), note);

  /** With a key, the whole file must be fetched before it plays. So a large one waits for a click. */
  async function fetched(limit) {
    const response = await request(`${itemPath(item.id)}/original`, { signal });
    const bytes = Number(response.headers.get("Content-Length"));
    if (bytes > limit) {
      const onclick = () => {
        element.closest("dialog").focus(); // The button is about to go.
        start(Infinity);
      };
      fill(
        note,
        el("button.primary", { onclick }, icon("play"), `Load and play (${fileSize(bytes)})`),
      );
      await response.body.cancel();
      return null;
    }
    fill(note, "Loading the video…");
    const src = URL.createObjectURL(await response.blob());
    signal.addEventListener("abort", () => URL.revokeObjectURL(src));
    return src;
  }

  async function start(limit) {
    try {
      const src = directAddress(item) ?? (await fetched(limit));
      if (src && !signal.aborted) play(src);
    } catch (error) {
      fill(note, `The video cannot be loaded. ${error.message}`);
    }
  }

  function play(src) {
    const video = el("video", {
      src,
      controls: true,
      playsinline: true,
      "aria-label": titleOf(item),
    });
    const stop = () => {
      video.remove();
      video.removeAttribute("src");
      video.load(); // This ends its download.
    };
    const giveUp = () => {
      stop();
      const download = el("button", { onclick: () => saveOriginal(item) }, "Download the video");
      fill(note, "This video does not play here.", download);
    };
    video.addEventListener("error", giveUp);
    video.addEventListener("loadedmetadata", () => {
      if (!video.videoWidth) return giveUp(); // The browser knows only its sound.
      video.currentTime = item.at ?? 0;
      fill(note).before(video);
      video.play().catch(() => {}); // Unless the user has just acted, the browser may refuse.
    });
    signal.addEventListener("abort", stop);
  }

  if (item.has_original) {
    sleep(FETCH_DELAY_MILLISECONDS).then(() => signal.aborted || start(FETCHED_UNASKED_BYTES));
  }
  return element;
}
