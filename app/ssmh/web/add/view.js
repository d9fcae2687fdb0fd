// The Add view.

import { chipField } from "../shared/chips.js";
import { modalityFor } from "../shared/collection.js";
import { el, fill } from "../shared/dom.js";
import { chooseFiles } from "../shared/files.js";
import { lockedNotice } from "../shared/key.js";
import { labelOptions, tagOptions } from "../shared/names.js";
import { state, toast } from "../shared/states.js";
import { batch } from "./batch.js";

export function addView() {
  const element = el("div.page");
  const uploads = batch();
  const tags = chipField({ name: "Tags", placeholder: "Optional", optionsFor: tagOptions });
  const labels = chipField({ name: "Labels", placeholder: "Optional", optionsFor: labelOptions });
  const chooser = (options) => ({ onclick: () => chooseFiles(options, receive) });
  const zone = state(
    "upload",
    "Drop pictures or folders here",
    "Each is kept at its full size, and can be found at once. None is added twice.",
    el("button.primary", chooser({ multiple: true }), "Choose pictures"),
    el("button", chooser({ folder: true }), "Choose a folder"),
  );

  function receive(files) {
    if (!modalityFor("picture")) return toast("This model takes no pictures.");
    if (!files.length) return toast("The folder holds no files.");
    const given = { tags: tags.values(), labels: labels.values() };
    uploads.add(files.map((file) => ({ file, ...given })));
  }

  function show() {
    if (!modalityFor("picture")) {
      const advice = "It was trained on other inputs. Add items with “ssmh index” or the API.";
      return fill(element, state("picture", "This model takes no pictures", advice));
    }
    fill(
      element,
      el("h1", "Add pictures"),
      lockedNotice(),
      el(
        "div.pair",
        modalityFor("tags") && el("div.field", "Tags for the next pictures", tags.element),
        el("div.field", "Labels for the next pictures", labels.element),
      ),
      el("div.drop-zone", zone),
      uploads.element,
    );
  }

  return { element, show, receive, dropHint: "Drop to add to the collection" };
}
