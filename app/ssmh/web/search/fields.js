// Which fields of some hits are worth offering as facets.

import { fieldsOf } from "./conditions.js";
import { TAKEN } from "./dates.js";

const MOST_VALUES = 24;
const LONGEST_VALUE = 40;
const IDENTIFIER = /(^|[._ -])(id|ID|uuid|guid|sku|url|path|hash)s?$|[a-z]I[dD]s?$/;
const MOMENT = /^\d{4}[-:/]\d\d[-:/]\d\d/;

/** By key, a list of values for each item that has any. */
export function valuesByKey(items) {
  const found = new Map();
  for (const item of items) {
    for (const [key, pairs] of Map.groupBy(fieldsOf(item), ([key]) => key)) {
      if (!found.has(key)) found.set(key, []);
      found.get(key).push(pairs.map(([, value]) => value));
    }
  }
  return found;
}

/** Labels, and then the keys with a few short values that recur, the most widely used first. */
export function usefulKeys(items) {
  const useful = [...valuesByKey(items)]
    .filter(([key, lists]) => isCategory(key, lists.flat()))
    .sort(([, a], [, b]) => b.length - a.length);
  return ["labels", ...useful.map(([key]) => key)];
}

/** Whether choosing a value of this key could tell some of the items from the others. */
export function divides(key, items) {
  const lists = valuesByKey(items).get(key) ?? [];
  const isShared = (value) => lists.filter((own) => own.includes(value)).length === items.length;
  return ![...new Set(lists.flat())].every(isShared);
}

function isCategory(key, values) {
  if (["", "labels", "tags", TAKEN].includes(key) || key[0] === "$" || IDENTIFIER.test(key)) {
    return false;
  }
  const distinct = new Set(values);
  const isFew = distinct.size <= Math.min(MOST_VALUES, values.length / 2);
  return isFew && [...distinct].every(isName);
}

/** Not free text, a time or a measurement. */
function isName(value) {
  if (typeof value === "string") return value.length <= LONGEST_VALUE && !MOMENT.test(value);
  return typeof value !== "number" || Math.abs(value) < 1e6;
}
