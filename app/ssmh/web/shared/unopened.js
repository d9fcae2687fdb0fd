// What stands in for every view while the collection has no model, or does not exist.

import { collectionLinks } from "./chooser.js";
import { el, quoted } from "./dom.js";
import { collection } from "./scope.js";
import { state } from "./states.js";

/** What the views other than Search cannot do without a model, as a title. */
const NOT_YET = {
  add: "Pictures cannot be added here yet",
  label: "There is nothing to label yet",
  tags: "There are no tags yet",
  models: "There is no model yet",
  trash: "There is nothing in the trash yet",
};

/** The banner goes inside it, since that is all there is to see. */
export function firstReading(view, banner) {
  const advice = NOT_YET[view]
    ? "A first model is trained on the followed folder. If that has no photos that can be " +
      "read, copy some into it: this page then goes on by itself."
    : "A first model is trained on a few of them. You can then search while the others are read.";
  const element = state("picture", NOT_YET[view] ?? "Getting your photos ready", advice);
  element.lastChild.replaceWith(banner);
  banner.unfold(true);
  return element;
}

export function noModel(view, others) {
  if (others.length) return state("layers", "Choose a collection", null, collectionLinks(others));
  const advice =
    "Start the service with a folder of photos, or create a collection to add pictures to. " +
    "This page then goes on by itself.";
  const commands =
    "ssmh serve ~/Pictures\n\nssmh collections create shop \\\n  --image-features siglip2";
  return state("layers", NOT_YET[view] ?? NOT_YET.models, advice, el("pre", commands));
}

export function unknownCollection(others) {
  const title = `There is no collection ${quoted([collection])}`;
  const advice = "Its name may be mistyped, or it was deleted.";
  const start = el("a.button", { href: location.pathname }, "Go to the start");
  return state("search", title, advice, others.length ? collectionLinks(others) : start);
}
