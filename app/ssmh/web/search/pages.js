// The requests that answer a query, a page at a time.

import { api } from "../shared/api.js";
import { defaultTarget, modalityFor } from "../shared/collection.js";
import { ApiError } from "../shared/errors.js";
import { dataUrl } from "../shared/files.js";
import { hasExamples, hasInput, hasWords, pictureOf } from "./query.js";

const PAGE = 60;
const LISTED_AT_ONCE = 300;

export async function fetchCarriers(tag, k) {
  const options = { k, target: defaultTarget(), carried: "only" };
  return (await searchBy("tags", { tags: [tag] }, options)).hits;
}

/** One page, with its `items` and the `next` page's place, which is null after the last. */
export async function fetchPage(query, place, atLeast = 0) {
  if (!hasInput(query)) return list(query, place, Math.max(PAGE, atLeast));
  const offset = place ?? 0;
  const k = Math.max(PAGE, atLeast);
  try {
    const { hits, ...rest } = await search(query, { ...optionsOf(query), k, offset });
    return { ...rest, items: hits, next: hits.length < k ? null : offset + k };
  } catch (error) {
    if (error.code === "too_many_results" && offset) return { items: [], next: null };
    throw error;
  }
}

/** The answer to a search, with its `facets` for these keys and hardly any hits. */
export function fetchFacets(query, keys) {
  return search(query, { ...optionsOf(query), k: 1, facets: JSON.stringify(keys) });
}

function optionsOf(query) {
  return {
    target: query.target ?? defaultTarget(),
    filter: query.filter,
    carried: query.more ? "skip" : query.carried,
    order: query.order,
    literal: query.literal && true,
  };
}

async function list({ filter }, cursor, wanted) {
  const items = [];
  do {
    const limit = Math.min(wanted - items.length, LISTED_AT_ONCE);
    const page = await api("items", { query: { order: "newest", filter, limit, cursor } });
    items.push(...page.items);
    cursor = page.next_cursor;
  } while (cursor !== null && items.length < wanted);
  return { items, next: cursor };
}

async function search(query, options) {
  if (query.more) return searchBy("tags", { tags: [query.more] }, options);
  const [kind, words] = wordsOf(query);
  if (!hasExamples(query)) return searchBy(kind, words, options);

  const [like, unlike] = [query.like, query.unlike].map((ids) => ids.map((id) => ({ id })));
  if (hasWords(query)) like.push({ [modality(kind)]: words });
  if (query.picture) {
    const file = pictureOf(query);
    if (!file) {
      const message = "A picture is not kept in a link or past a reload.";
      throw new ApiError({ code: "lost_picture", message });
    }
    // Alone, it goes as it is. In base64 it is a third larger, which may pass the service's limit.
    if (!like.length && !unlike.length) return searchBy("picture", file, options);
    like.push({ [modality("picture")]: { base64: await dataUrl(file) } });
  }
  return api("search", { query: options, body: { like, unlike } });
}

function searchBy(kind, body, options) {
  return api(`search/${encodeURIComponent(modality(kind))}`, { query: options, body });
}

function modality(kind) {
  const name = modalityFor(kind);
  if (!name) throw new Error(`This model takes no ${kind} as a query.`);
  return name;
}

/** The kind of input that a query's words are, and that input. */
function wordsOf({ tags, less, texts }) {
  const weights = [...tags.map((tag) => [tag, 1]), ...less.map((tag) => [tag, -1])];
  const listed = weights.length > 0 && { tags: Object.fromEntries(weights) };
  return texts.length ? ["text", { ...listed, text: texts.join(" ") }] : ["tags", listed];
}
