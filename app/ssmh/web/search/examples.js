// The ways to search with an item, which its tile, its view and the keys all offer.

import { currentQuery, exampleLink, inputLink, isSearch } from "./query.js";

/** `{ key, symbol, name, href }`s. Only a search can be steered away from an item, or replaced. */
export function waysToSearch(id) {
  const more = { key: "m", symbol: "plus", name: "More like this", href: exampleLink(id, "like") };
  if (!isSearch(currentQuery())) return [{ ...more, symbol: "like" }];
  return [
    more,
    { key: "l", symbol: "minus", name: "Less like this", href: exampleLink(id, "unlike") },
    { key: "o", symbol: "like", name: "Only like this", href: inputLink({ like: [id] }) },
  ];
}

/** Where a key leads from this item, if anywhere. */
export const linkForKey = (key, id) => waysToSearch(id).find((way) => way.key === key)?.href;
