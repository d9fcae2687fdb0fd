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
    const resting = library.error ? "The folder is not being read" : "Following the folder";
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
  return element;
}

/** Stands in for the views. The banner goes inside it, since that is all there is to see. */
export function noModel(banner) {
  if (library.following) {
    const advice =
      "A first model is trained on a few of them. " +
      "You can then search while the others are read.";
    const element = state("picture", "Getting your photos ready", advice);
    element.lastChild.replaceWith(banner);
    return element;
  }
  const advice =
    "Start the service with a folder of photos, and it trains one. " +
    "Or run “ssmh train” beside it: this page goes on by itself once there is a model.";
  return state("layers", "There is no model yet", advice, el("pre", "ssmh serve ~/Pictures"));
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
