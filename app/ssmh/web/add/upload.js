// Adding one picture, without ever replacing an item.

import { api, itemPath } from "../shared/api.js";
import { modalityFor } from "../shared/collection.js";
import { number } from "../shared/dom.js";
import { ApiError } from "../shared/errors.js";
import { dataUrl } from "../shared/files.js";

const MAX_MEBIBYTES = 256; // A browser holds the file several times over.
const NOT_PICTURES = /^(video|audio|text)\/|^application\/(pdf|zip|json)$/;

const underWay = new Map();

/** Resolves to `{ id, isNew }`, or rejects with the reason. */
export async function upload(file, { tags, labels }) {
  check(file);
  // Cameras reuse names, and an id that exists would replace its item. So the id holds the content.
  const id = `added/${fingerprint(await bytesOf(file))}/${file.name}`;
  const send = async () => {
    if (await exists(id)) return { id, isNew: false };
    const item = { id, labels, [modalityFor("picture")]: { base64: await dataUrl(file) } };
    if (tags.length) item[modalityFor("tags")] = { tags };
    const [failure] = (await api("items", { body: { items: [item] } })).failed;
    if (failure) throw new ApiError(failure);
    return { id, isNew: true };
  };
  const sending = (underWay.get(id) ?? Promise.resolve()).then(send, send); // Copies take turns.
  underWay.set(id, sending);
  return sending.finally(() => underWay.get(id) === sending && underWay.delete(id));
}

function check(file) {
  const mebibytes = Math.ceil(file.size / 2 ** 20);
  if (!file.size) throw new Error("The file is empty, or cannot be read.");
  if (NOT_PICTURES.test(file.type)) throw new Error(`It is not a picture, but ${file.type}.`);
  if (mebibytes > MAX_MEBIBYTES) {
    throw new Error(
      `It has ${number(mebibytes)} MiB, but this page takes ${MAX_MEBIBYTES}. Use “ssmh index”.`,
    );
  }
}

async function exists(id) {
  try {
    return Boolean(await api(itemPath(id)));
  } catch (error) {
    if (error.code === "unknown_item") return false;
    throw error;
  }
}

/** 64 bits, from two multiplicative hashes. Browsers offer SHA only over HTTPS and on localhost. */
function fingerprint(bytes) {
  let [first, second] = [0x811c9dc5, bytes.length];
  for (let at = 0; at < bytes.length; at++) {
    first = Math.imul(first ^ bytes[at], 0x01000193);
    second = Math.imul(second ^ (second >>> 15) ^ bytes[at], 0x9e3779b1);
  }
  return [first, second].map((half) => (half >>> 0).toString(16).padStart(8, "0")).join("");
}

async function bytesOf(file) {
  return new Uint8Array(await file.arrayBuffer());
}
