// How reading the followed folder is going: a line above every view, and the wait for a model.

import { count, el, fill, icon, number, setText } from "./dom.js";
import { library, onLibrary } from "./library.js";
import { notice, state } from "./states.js";

const PLAIN_FEATURES = ["colour-gist", "gist"];
const ABOUT_PLAIN =
  "These features see colour and texture. To find pictures by any word, " +
  "install ssmh[photos] and retrain with siglip2.";

/** It keeps its height between busy and idle, so that nothing shifts under the pointer. */
export function libraryBanner() {
  const stage = el("span.clip");
  const progress = el("progress", { "aria-label": "Reading the folder" });
  const features = el("span.features");
  const error = el("div.contents", { role: "alert" });
  const problems = problemList();
  const element = el(
    "section.library",
    { "aria-label": "Folder" },
    el("div.row.doing", icon("folder"), stage, progress, features),
    error,
    problems.element,
  );

  function render() {
    const { done, total } = library;
    const tally = total > 1 ? `: ${number(done)} of ${number(total)}` : "…";
    const trouble = library.isLost ? "No news of the folder" : "The folder is not being read";
    const resting = library.error ? trouble : "Following the folder";
    element.hidden = !library.following;
    stage.title = library.stage ? library.stage + tally : resting;
    setText(stage, stage.title);
    progress.hidden = !library.stage || !total;
    Object.assign(progress, { max: total || 1, value: done ?? 0 });
    setText(features, library.features ? `Picture features: ${library.features}` : "");
    features.title = PLAIN_FEATURES.includes(library.features) ? ABOUT_PLAIN : "";
    const message = library.error ?? library.notice ?? "";
    if (error.textContent !== message) fill(error, message && notice("alert", message));
    problems.show(library);
  }

  onLibrary(render);
  render();
  /** The problems are unfolded while they may be why nothing else is shown. */
  return Object.assign(element, { unfold: (open) => (problems.element.open = open) });
}

/** What the views other than Search cannot do without a model, as a title. */
const NOT_YET = {
  add: "Pictures cannot be added here yet",
  label: "There is nothing to label yet",
  models: "There is no model yet",
};

/** Stands in for a view. The banner goes inside it, since that is all there is to see. */
export function noModel(view, banner) {
  if (library.following) {
    const advice = NOT_YET[view]
      ? "A first model is trained on the followed folder. If that has no photos that can be " +
        "read, copy some into it: this page then goes on by itself."
      : "A first model is trained on a few of them. You can then search while the others are read.";
    const element = state("picture", NOT_YET[view] ?? "Getting your photos ready", advice);
    element.lastChild.replaceWith(banner);
    banner.unfold(true);
    return element;
  }
  const advice =
    "Start the service with a folder of photos, and it trains a first model. " +
    "Or run “ssmh train” beside it: this page goes on by itself once there is a model.";
  const command = el("pre", "ssmh serve ~/Pictures");
  return state("layers", NOT_YET[view] ?? NOT_YET.models, advice, command);
}

function problemList() {
  const summary = el("summary");
  const list = el("ul");
  let shown = "";

  function show({ failed = 0, problems = [] }) {
    element.hidden = !failed && !problems.length;
    summary.textContent = failed
      ? `${count(failed, "file")} could not be read`
      : `${count(problems.length, "problem")} in the folder`;
    const unlisted = failed - problems.length;
    const lines = unlisted > 0 ? [...problems, `And ${number(unlisted)} more.`] : problems;
    if (shown === lines.join()) return; // Or text that is being copied would lose its selection.
    shown = lines.join();
    fill(
      list,
      lines.map((line) => el("li", line)),
    );
  }

  const element = el("details", summary, list);
  return { element, show };
}
