// The query's filter as a map of conditions, and the typed values that can go into one.

import { go } from "../shared/route.js";
import { currentQuery, queryLink } from "./query.js";

const LITERAL = /^(true|false|null|-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?)$/;

export function conditionsOf(query = currentQuery()) {
  try {
    return new Map(Object.entries(JSON.parse(query.filter) ?? {}));
  } catch {
    return new Map(); // The search reports a filter that is not JSON.
  }
}

/** The query's `filter` for these conditions, perhaps `without` one key. */
export function filterOf(conditions, without) {
  const pairs = [...conditions].filter(([key]) => key !== without);
  return pairs.length ? JSON.stringify(Object.fromEntries(pairs)) : null;
}

/** Show the same query with another condition for this key, or for null with none. */
export function setCondition(key, condition) {
  const conditions = conditionsOf().set(key, condition);
  go(queryLink({ filter: filterOf(conditions, condition ? undefined : key) }));
}

/** The values that a condition lets through. A range or a nested filter lists none. */
export function listedIn(condition) {
  return condition === undefined ? [] : [condition].flat().filter((each) => !isObject(each));
}

/** An item's `[key, value]`s. Nested keys are joined by dots, as the service names them. */
export function fieldsOf({ labels, tags, metadata }) {
  const leaves = (key, value) => {
    if (Array.isArray(value)) return value.flatMap((each) => leaves(key, each));
    if (!isObject(value)) return [[key, value]];
    return Object.entries(value).flatMap(([inner, each]) => leaves(`${key}.${inner}`, each));
  };
  return Object.entries({ ...metadata, labels, tags }).flatMap((pair) => leaves(...pair));
}

/** What `text` stands for in a field that has these values. The service tells 2020 from "2020". */
export function typed(text, examples) {
  const kinds = new Set(examples.map((example) => typeof example === "string"));
  if (!LITERAL.test(text) || !kinds.has(false)) return [text];
  return kinds.has(true) ? [JSON.parse(text), text] : [JSON.parse(text)];
}

export function isObject(value) {
  return value !== null && typeof value === "object" && !Array.isArray(value);
}
