// A query: its place in the URL, and the requests that answer it.

import { api, ApiError, itemPath } from "../shared/api.js";
import { defaultTarget, modalityFor } from "../shared/collection.js";
import { parameters } from "../shared/route.js";

const PAGE = 60;
const LISTED_AT_MOST = 300;
const SINGLE = ["text", "like", "picture", "more", "carried", "target", "filter"];

/**
 * A query has one input: `tags` and `less`, a `text`, an item it is `like`, a `picture`, or a tag
 * to find `more` for. The first two are words, and may ask for "only" or "skip" as `carried`.
 */
const NO_INPUT = { tags: [], less: [], text: null, like: null, picture: null, more: null };

// A picture does not fit in a URL, which holds a token for it that lasts until a reload.
const pictures = new Map();

export function keepPicture(file) {
  const token = Math.random().toString(36).slice(2, 8);
  pictures.set(token, file);
  return token;
}

export const pictureOf = (query) => pictures.get(query.picture);

export function currentQuery() {
  const given = parameters();
  const all = (name) => [...new Set(given.getAll(name))].filter(Boolean);
  const single = SINGLE.map((name) => [name, given.get(name) || null]);
  const query = { tags: all("tag"), less: all("less"), ...Object.fromEntries(single) };
  if (query.like || query.picture || !modalityFor("tags")) query.more = null;
  if (!hasWords(query) || !["only", "skip"].includes(query.carried)) query.carried = null;
  return query;
}

/** The link to the current query with `changes`, and perhaps with an `item` open. */
export function queryLink(changes = {}) {
  const query = { ...currentQuery(), ...changes };
  const pairs = [
    ...query.tags.map((tag) => ["tag", tag]),
    ...query.less.map((tag) => ["less", tag]),
    ...[...SINGLE, "item"].map((name) => [name, query[name]]),
  ];
  return `?${new URLSearchParams(pairs.filter(([, value]) => value))}`;
}

/** The link to another input, under the same filter and target. */
export const inputLink = (input) => queryLink({ ...NO_INPUT, carried: null, ...input });

/** The link to the same search in other words. */
export const wordsLink = (words) => queryLink({ ...NO_INPUT, ...words });

export const moreLink = (tag) => inputLink({ more: tag, target: null });
export const carriersLink = (tag) => inputLink({ tags: [tag], carried: "only", filter: null });

export function hasWords({ tags, less, text, like, picture, more }) {
  return Boolean(tags.length || less.length || text) && !(like || picture || more);
}

export function hasInput(query) {
  return hasWords(query) || Boolean(query.like || query.picture || query.more);
}

export async function fetchCarriers(tag, k) {
  const options = { k, target: defaultTarget(), carried: "only" };
  return (await search({ more: tag }, options)).hits;
}

/** One page, with its `items` and the `next` page's place, which is null after the last. */
export async function fetchPage(query, place, atLeast = 0) {
  if (!hasInput(query)) {
    const limit = Math.min(Math.max(PAGE, atLeast), LISTED_AT_MOST);
    const options = { order: "newest", filter: query.filter, limit, cursor: place };
    const page = await api("items", { query: options });
    return { items: page.items, next: page.next_cursor };
  }
  const offset = place ?? 0;
  const k = Math.max(PAGE, atLeast);
  const options = {
    k,
    offset,
    target: query.target ?? defaultTarget(),
    filter: query.filter,
    carried: query.more ? "skip" : query.carried,
  };
  try {
    const { hits, ...rest } = await search(query, options);
    return { ...rest, items: hits, next: hits.length < k ? null : offset + k };
  } catch (error) {
    if (error.code === "too_many_results" && offset) return { items: [], next: null };
    throw error;
  }
}

function search(query, options) {
  if (query.like) return api(`${itemPath(query.like)}/similar`, { query: options });
  const [kind, body] = inputOf(query);
  const modality = modalityFor(kind);
  if (!modality) throw new ApiError("wrong_input", `This model takes no ${kind} as a query.`);
  if (!body)
    throw new ApiError("lost_picture", "A picture is not kept in a link or past a reload.");
  return api(`search/${encodeURIComponent(modality)}`, { query: options, body });
}

function inputOf(query) {
  if (query.picture) return ["picture", pictureOf(query)];
  if (query.more) return ["tags", { tags: [query.more] }];
  if (query.text) return ["text", { text: query.text }];
  const weights = [...query.tags.map((tag) => [tag, 1]), ...query.less.map((tag) => [tag, -1])];
  return ["tags", { tags: Object.fromEntries(weights) }];
}
