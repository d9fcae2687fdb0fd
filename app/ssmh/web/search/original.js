// The picture in the item view: its thumbnail at once, and then its file if it has one.

import { itemPath, request, sleep } from "../shared/api.js";
import { el, fill, iconButton, showDialog } from "../shared/dom.js";
import { shortcut } from "../shared/input.js";
import { isRaw, preview, titleOf } from "../shared/preview.js";

/** Nothing is fetched for an item that is only stepped over. */
export const FETCH_DELAY_MILLISECONDS = 120;
const WORTHWHILE_ZOOM = 1.5;

/**
 * `signal` says that the item is no longer shown, which ends its download and frees its file.
 * `onsize` gets the `width`, `height` and `bytes` of a file that the browser shows as it is.
 */
export function pictureStage(item, signal, onsize) {
  const element = el(item.has_original ? "div.stage.large" : "div.stage", preview(item));

  async function showOriginal() {
    await sleep(FETCH_DELAY_MILLISECONDS);
    const own = isRaw(item) ? null : await load(item, signal);
    const { image } = own ?? (await load(item, signal, { jpeg: true })) ?? {};
    if (!image || signal.aborted) return;
    if (own) onsize?.({ width: image.naturalWidth, height: image.naturalHeight, bytes: own.bytes });
    const enlarge = () => showRealSize(image, signal);
    const button = iconButton("open", "View at real size", enlarge);
    button.classList.add("enlarge");
    button.ariaKeyShortcuts = "Z";
    image.addEventListener("click", enlarge);
    fill(element, el("span.preview", image), button);
  }

  if (item.has_original) showOriginal().catch(() => {}); // The file is gone: the thumbnail stays.
  return element;
}

/** Null if the browser cannot show the file. It is fetched, since an <img> cannot send the key. */
async function load(item, signal, query) {
  const blob = await (await request(`${itemPath(item.id)}/original`, { query, signal })).blob();
  signal.throwIfAborted();
  const src = URL.createObjectURL(blob);
  signal.addEventListener("abort", () => URL.revokeObjectURL(src));
  const image = el("img.original", { src, alt: titleOf(item) });
  await image.decode().catch(() => {}); // It also refuses a huge picture that can be shown.
  if (image.naturalWidth) return { image, bytes: blob.size };
  URL.revokeObjectURL(src);
  return null;
}

/**
 * A pixel of the picture to a pixel of the screen, of which a phone has several to a CSS pixel.
 * Where that would hardly enlarge it, to a CSS pixel, and never smaller than it was shown.
 */
function showRealSize(original, signal) {
  const { src, alt, naturalWidth, naturalHeight, clientWidth, clientHeight } = original;
  const close = () => dialog.close();
  const onkeydown = (event) => shortcut(event) === "z" && close();
  const shown = Math.min(clientWidth / naturalWidth, clientHeight / naturalHeight);
  const real = 1 / devicePixelRatio;
  const scale = real >= WORTHWHILE_ZOOM * shown ? real : Math.max(1, shown);
  const [width, height] = [naturalWidth, naturalHeight].map((side) => Math.ceil(side * scale));
  const image = el("img", { src, alt, width, height });
  // The pane has the focus, so that the arrow keys move over the picture.
  const pane = el("div", { tabindex: -1, autofocus: true, onclick: close }, image);
  const dialog = el(
    "dialog.real-size",
    { "aria-label": "Real size", onkeydown },
    pane,
    iconButton("close", "Close", close),
  );
  signal.addEventListener("abort", close);
  showDialog(dialog);
  pane.scrollTo((width - pane.clientWidth) / 2, (height - pane.clientHeight) / 2);
}
