// A query, and its place in the URL.

import { modalityFor } from "../shared/collection.js";
import { parameters } from "../shared/route.js";

/** Each list of a query, with its name in the URL. */
const LISTS = { tags: "tag", less: "less", texts: "text", like: "like", unlike: "unlike" };
const SINGLE = ["picture", "more", "literal", "carried", "order", "target", "filter"];

/**
 * A query joins words and examples. Its words are `tags`, tags to have `less` of, and `texts`, in
 * which the service reads dates unless it is `literal`. Its examples are items that it is `like`
 * or `unlike`, and a `picture`. Instead of all these, it may be a tag to find `more` for.
 */
export const NO_WORDS = { tags: [], less: [], texts: [], literal: null };
const NO_INPUT = { ...NO_WORDS, like: [], unlike: [], picture: null, more: null, carried: null };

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
  const all = (name) => given.getAll(name).filter(Boolean);
  const lists = Object.entries(LISTS).map(([list, name]) => [list, all(name)]);
  const single = SINGLE.map((name) => [name, given.get(name) || null]);
  return tidied(Object.fromEntries([...lists, ...single]));
}

/** Without repeats, and without the choices that do not apply to it. */
function tidied(query) {
  for (const list of Object.keys(LISTS)) query[list] = [...new Set(query[list])];
  if (hasExamples(query) || !modalityFor("tags")) query.more = null;
  if (query.more) Object.assign(query, NO_WORDS);
  if (!query.texts.length) query.literal = null;
  if (!hasWords(query) || !["only", "skip"].includes(query.carried)) query.carried = null;
  if (!isSearch(query) || !["newest", "oldest"].includes(query.order)) query.order = null;
  return query;
}

/** The link to the current query with `changes`, and perhaps with an `item` open. */
export function queryLink(changes = {}) {
  const query = tidied({ ...currentQuery(), ...changes });
  const pairs = [
    ...Object.entries(LISTS).flatMap(([list, name]) => query[list].map((each) => [name, each])),
    ...[...SINGLE, "item"].map((name) => [name, query[name]]),
  ];
  return `?${new URLSearchParams(pairs.filter(([, value]) => value))}`;
}

/** The link to another input, under the same filter, order and target. */
export const inputLink = (input) => queryLink({ ...NO_INPUT, ...input });

/** The link to the same search with other words. It keeps the lists that are not given. */
export const wordsLink = (words) => queryLink({ more: null, literal: null, ...words });

/** The link with an item among the examples "like" or "unlike", or for null in neither. */
export function exampleLink(id, list) {
  return queryLink(moved(id, list, currentQuery(), ["like", "unlike"]));
}

/** The query's lists of these `names`, with `value` in the one that is named `list` alone. */
export function moved(value, list, query, names) {
  const others = (name) => query[name].filter((other) => other !== value);
  return Object.fromEntries(
    names.map((name) => [name, name === list ? [...others(name), value] : others(name)]),
  );
}

export const moreLink = (tag) => inputLink({ more: tag, target: null });
export const carriersLink = (tag) => inputLink({ tags: [tag], carried: "only", filter: null });

export const hasWords = ({ tags, less, texts }) => tags.length + less.length + texts.length > 0;
export const hasExamples = ({ like, unlike, picture }) =>
  Boolean(like.length || unlike.length || picture);
/** A search has matches. Browsing has none, and nor has finding more for a tag. */
export const isSearch = (query) => hasWords(query) || hasExamples(query);
export const hasInput = (query) => isSearch(query) || Boolean(query.more);
