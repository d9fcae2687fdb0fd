// Keeping results in step with the collection, without moving what the user looks at.

import { stats } from "../shared/collection.js";
import { count, el } from "../shared/dom.js";
import { library } from "../shared/library.js";
import { hasInput } from "./query.js";

const NEAR_TOP_PIXELS = 40;
const RECHECK_MILLISECONDS = 12_000; // A renamed file changes no count.

/**
 * A listing is renewed only at its top, and a search only if it found nothing. Otherwise what is
 * new waits behind the button that is `element`. Nothing moves while `isHeld()`.
 */
export function arrivals(currentResults, isHeld) {
  const button = el("button.primary", { hidden: true, onclick: showNow });
  const element = el("div.arrivals", button);
  const isFree = () => element.isConnected && scrollY <= NEAR_TOP_PIXELS && !isHeld();
  const follows = ({ query, grid }) => !hasInput(query) || !grid.items.length;

  async function check() {
    const found = currentResults();
    if (!found) return;
    const { asOf } = found;
    const hasChanged = asOf.items !== stats.items || asOf.done !== library.done;
    const isOld = !hasInput(found.query) && Date.now() > asOf.time + RECHECK_MILLISECONDS;
    const isDue = hasChanged || isOld;
    if (library.following && follows(found) && isDue && isFree()) await found.renew(isFree);
    else if (stats.items < asOf.items) Object.assign(asOf, { items: stats.items, time: 0 });
    offer();
  }

  function offer() {
    const found = currentResults();
    const added = stats.items - found.asOf.items;
    const isOtherModel = hasInput(found.query) && found.asOf.model !== stats.model;
    const isRenewed = library.following && follows(found) && isFree();
    button.hidden = !(added > 0 || isOtherModel) || isHeld() || isRenewed;
    // Under a filter, the new items may not be among those that are listed.
    const listing = found.query.filter ? "Look again" : `Show ${count(added, "new item")}`;
    const news = added > 0 ? count(added, "new item") : "New model";
    button.textContent = hasInput(found.query) ? `${news}: search again` : listing;
  }

  async function showNow() {
    const found = currentResults();
    button.hidden = true;
    scrollTo(0, 0);
    found.outdate({ surely: true });
    await found.freshen();
    found.grid.focusInView();
  }

  return { element, check };
}
