// Where the user was in each of the last grids, for Back and for a reload.

import { recall, remember } from "../shared/storage.js";

const KEPT = 30;

/** As the grid's `place()` gave it. */
export const placeIn = (link) => new Map(recall("places")).get(link);

export function keepPlace({ link, grid }) {
  const others = (recall("places") ?? []).filter(([other]) => other !== link);
  remember("places", [...others, [link, grid.place()]].slice(-KEPT));
}
