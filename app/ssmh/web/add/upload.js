// Adding one picture, whose file the service keeps. One that is there gets the tags and labels.

import { api } from "../shared/api.js";
import { modalityFor } from "../shared/collection.js";
import { number } from "../shared/dom.js";
import { ApiError } from "../shared/errors.js";
import { dataUrl } from "../shared/files.js";

const MAX_MEBIBYTES = 256; // A browser holds the file several times over.
const NOT_PICTURES = /^(video|audio|text)\/|^application\/(pdf|zip|json)$/;

/** Resolves to `{ id, isNew }`, or rejects with the reason. */
export async function upload(file, { tags, labels }) {
  check(file);
  // Cameras reuse names, and an id that exists would replace its item. So the id holds the content.
  const id = `added/${fingerprint(await bytesOf(file))}/${file.name}`;
  const item = { id, labels, [modalityFor("picture")]: { base64: await dataUrl(file) } };
  if (tags.length) item[modalityFor("tags")] = { tags };
  const options = { query: { keep_originals: true }, body: { items: [item] } };
  const { failed, twins } = await api("items", options);
  if (failed.length) throw new ApiError(failed[0]);
  const [twin] = Object.values(twins);
  return { id: twin ?? id, isNew: !twin };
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
