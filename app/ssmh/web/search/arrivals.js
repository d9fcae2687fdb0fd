// Keeping the browse grid in step with a followed folder, without moving what the user looks at.

import { stats } from "../shared/collection.js";
import { count, el } from "../shared/dom.js";
import { library } from "../shared/library.js";
import { hasInput } from "./query.js";

const NEAR_TOP_PIXELS = 40;
const RECHECK_MILLISECONDS = 12_000; // A renamed file changes no count.

/**
 * The grid is renewed only at its top, and while `isHeld()` is false. Otherwise the new items wait
 * behind the button that is `element`. `currentResults()` gives what is shown.
 */
export function arrivals(currentResults, isHeld) {
  const button = el("button.primary", { hidden: true, onclick: showNow });
  const element = el("div.arrivals", button);
  const seen = new WeakMap(); // Maps results to the counts and the time of their listing.
  const counts = () => ({ items: stats.items, done: library.done, time: Date.now() });
  const isFree = () => element.isConnected && scrollY <= NEAR_TOP_PIXELS && !isHeld();

  async function check() {
    const found = currentResults();
    if (!found || !library.following) return;
    if (!seen.has(found)) seen.set(found, counts());
    const [last, now] = [seen.get(found), counts()];
    const hasChanged = last.items !== now.items || last.done !== now.done;
    const isDue = hasChanged || now.time > last.time + RECHECK_MILLISECONDS;
    // A search keeps its order, unless there was nothing to search in.
    const follows = !hasInput(found.query) || !last.items;
    if (follows && isDue && isFree()) {
      if (await found.renew(isFree)) seen.set(found, now);
    } else if (now.items < last.items) {
      Object.assign(last, { items: now.items, time: 0 });
    }
    offer();
  }

  function offer() {
    const found = currentResults();
    const added = stats.items - (seen.get(found)?.items ?? stats.items);
    button.hidden = added <= 0 || hasInput(found.query) || isHeld() || isFree();
    // Under a filter, the new items may not be among those that are listed.
    button.textContent = found.query.filter ? "Look again" : `Show ${count(added, "new item")}`;
  }

  function showNow() {
    scrollTo(0, 0);
    check();
  }

  return { element, check };
}
