// Getting files out: saving them, and copying their paths.

import { itemPath, request } from "./api.js";
import { el } from "./dom.js";
import { address } from "./http.js";
import { key } from "./key.js";
import { fileOf, isVideo } from "./preview.js";
import { toast } from "./states.js";

const FEW_FILES = 20;
const RELEASE_MILLISECONDS = 60_000; // Safari asks the user before it reads the link.

/** A link or a player can use this only while no key is needed, since neither can send one. */
export const directAddress = (item) => (key ? null : address(`${itemPath(item.id)}/original`));

export async function saveOriginal(item) {
  const name = fileOf(item.id)?.name ?? "";
  const href = directAddress(item);
  if (href) el("a", { href, download: name }).click();
  else await save(name, isVideo(item), () => request(`${itemPath(item.id)}/original`));
}

export function saveZip(items) {
  const ids = items.map((item) => item.id);
  const isLarge = ids.length > FEW_FILES || items.some(isVideo);
  return save("ssmh.zip", isLarge, () => request("items/download", { body: { ids } }));
}

/**
 * What `isLarge` goes straight to disk if the browser allows. Anything else is collected as a
 * Blob, which the browser keeps outside the page's own memory.
 */
async function save(name, isLarge, fetchFile) {
  let file = null;
  try {
    if (isLarge) file = await window.showSaveFilePicker?.({ suggestedName: name });
  } catch (error) {
    if (error.name === "AbortError") return;
  }
  try {
    toast("Downloading. Keep this tab open.");
    const response = await fetchFile();
    if (file) {
      await response.body.pipeTo(await file.createWritable());
    } else {
      const href = URL.createObjectURL(await response.blob());
      el("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), RELEASE_MILLISECONDS);
    }
    toast("Downloaded.");
  } catch (error) {
    const known = typeof error.code === "string" && error.message;
    const reason = error.code === "too_many_items" ? "Select fewer items at a time." : known;
    toast(`The download failed. ${reason || "The connection broke, or there was no room for it."}`);
  }
}

/** Over plain HTTP, only `localhost` has `navigator.clipboard`. */
export async function copyPath(path) {
  const put = (event) => {
    event.clipboardData.setData("text/plain", path);
    event.preventDefault();
  };
  const byCommand = () => {
    addEventListener("copy", put);
    const isDone = document.execCommand("copy");
    removeEventListener("copy", put);
    return isDone;
  };
  const written = navigator.clipboard?.writeText(path).then(() => true, byCommand);
  toast((await (written ?? byCommand())) ? "Copied the path." : `It was not copied: ${path}`);
}
