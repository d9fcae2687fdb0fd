// Files from the user: dropped, pasted or chosen.

import { el } from "./dom.js";

/** Open the browser's chooser, for one picture, `multiple` pictures or a `folder`. */
export function chooseFiles({ multiple = false, folder = false }, receive) {
  const accept = !folder && "image/*,.heic,.heif,.jxl";
  const input = el("input", { type: "file", accept, multiple, webkitdirectory: folder });
  input.addEventListener("change", () => {
    const files = [...input.files].filter((file) => !isHidden(file.webkitRelativePath));
    if (files.length) receive(files);
  });
  input.click();
}

/** Take files that are dropped or pasted anywhere. `hint()` says what a drop would do. */
export function onFiles(hint, receive) {
  const veil = el("div.veil", { hidden: true, role: "status" });
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  document.body.append(veil);
  veil.addEventListener("dragleave", () => (veil.hidden = true));
  addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    veil.textContent = hint();
    veil.hidden = false;
  });
  addEventListener("drop", async (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    veil.hidden = true;
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    receive((await Promise.all(items.map(droppedFiles))).flat());
  });
  addEventListener("paste", (event) => {
    const files = [...event.clipboardData.files];
    // A spreadsheet offers a picture of the copied cells too, but a field wants their text.
    const isText = event.target.matches?.("input") && event.clipboardData.getData("text/html");
    if (!files.length || (isText && event.clipboardData.getData("text/plain"))) return;
    event.preventDefault();
    receive(files);
  });
}

export function dataUrl(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result);
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(file);
  });
}

function droppedFiles(item) {
  const entry = item.webkitGetAsEntry();
  return entry?.isDirectory ? filesIn(entry) : [item.getAsFile()];
}

// What cannot be read comes back as an empty file, so that it is reported and not lost in silence.
async function filesIn(entry) {
  try {
    if (entry.isFile) return [await new Promise((...settle) => entry.file(...settle))];
    const reader = entry.createReader();
    const files = [];
    for (;;) {
      const batch = await new Promise((...settle) => reader.readEntries(...settle));
      if (!batch.length) return files.flat();
      files.push(...(await Promise.all(batch.filter(({ name }) => !isHidden(name)).map(filesIn))));
    }
  } catch {
    return [new File([], entry.name)];
  }
}

function isHidden(path) {
  return /(^|\/)(\.[^/]*|thumbs\.db|desktop\.ini)$/i.test(path);
}
