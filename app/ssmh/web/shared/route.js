// The URL's query string is the page's state, so that every view can be reloaded and shared.

import { scoped } from "./scope.js";

let listener;

export const parameters = () => new URLSearchParams(location.search);

/** Show another state, or the same one `again`. `link` starts with "?". */
export function go(link, { replace = false, state = null } = {}) {
  const href = scoped(link);
  const url = href === "?" ? location.pathname : href;
  const same = href === (location.search || "?");
  history[replace || same ? "replaceState" : "pushState"](state, "", url);
  listener({ returning: false, again: same });
}

/** Call `show` whenever the URL changes, and follow the page's own links without a reload. */
export function onRoute(show) {
  listener = show;
  history.scrollRestoration = "manual";
  addEventListener("popstate", () => show({ returning: true }));
  addEventListener("click", (event) => {
    const link = event.target.closest("a[href^='?']");
    if (!link || event.defaultPrevented || !isPlainClick(event)) return;
    event.preventDefault();
    go(link.getAttribute("href"));
  });
}

/** Other clicks open a link in a new tab or window. */
export function isPlainClick(event) {
  return !(event.ctrlKey || event.metaKey || event.shiftKey || event.altKey);
}
