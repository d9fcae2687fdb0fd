// The collection that this page works in. Going to another loads the page anew, so nothing of one
// can linger in the next.

export const DEFAULT = "default";

/** The name that the URL gives, or null. */
export const named = new URLSearchParams(location.search).get("collection") || null;
export const collection = named ?? DEFAULT;

/** One of the page's own links, which start with "?", kept in this collection. */
export function scoped(href) {
  if (!named || new URLSearchParams(href).has("collection")) return href;
  return `?${new URLSearchParams({ collection })}${href === "?" ? "" : `&${href.slice(1)}`}`;
}

/** The address of a collection's first screen. */
export const homeOf = (name) => `${location.pathname}?${new URLSearchParams({ collection: name })}`;
