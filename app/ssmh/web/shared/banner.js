// How reading the followed folder is going: a line above every view.

import { count, el, fill, icon, number, quoted, setText } from "./dom.js";
import { library, onLibrary } from "./library.js";
import { notice } from "./states.js";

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
  const problems = foldedList("details.problems");
  const about = foldedList("details.about");
  const element = el(
    "section.library",
    { "aria-label": "Folder" },
    el("div.row.doing", icon("folder"), stage, progress, features),
    about.element,
    error,
    problems.element,
  );

  function render() {
    const { done, total } = library;
    const tally = total > 1 ? `: ${number(done)} of ${number(total)}` : "…";
    const trouble = library.isLost ? "No news of the folder" : "The folder is not being read";
    const resting = library.error ? trouble : `Following ${nameOf(library.folder)}`;
    element.hidden = !library.following;
    stage.title = library.stage ? library.stage + tally : resting;
    setText(stage, stage.title);
    progress.hidden = !library.stage || !total;
    Object.assign(progress, { max: total || 1, value: done ?? 0 });
    setText(features, library.features ? `Picture features: ${library.features}` : "");
    features.title = PLAIN_FEATURES.includes(library.features) ? ABOUT_PLAIN : "";
    const message = library.error ?? library.notice ?? "";
    if (error.textContent !== message) fill(error, message && notice("alert", message));
    problems.show(...problemsOf(library));
    about.show("Details", detailsOf(library));
  }

  onLibrary(render);
  render();
  /** The problems are unfolded while they may be why nothing else is shown. */
  return Object.assign(element, { unfold: (open) => (problems.element.open = open) });
}

function nameOf(folder) {
  const name = folder?.split(/[/\\]/).findLast(Boolean);
  return name ? `the folder ${quoted([name])}` : "the folder";
}

function problemsOf({ failed = 0, problems = [] }) {
  const title = failed
    ? `${count(failed, "file")} could not be read`
    : `${count(problems.length, "problem")} in the folder`;
  const unlisted = failed - problems.length;
  return [title, unlisted > 0 ? [...problems, `And ${number(unlisted)} more.`] : problems];
}

function detailsOf({ folder, data, notes = [] }) {
  const places = [
    folder && `The photos are in ${folder}`,
    data && `Their tags and labels are kept in ${data}`,
  ];
  return [...places.filter(Boolean), ...notes];
}

/** It is hidden while it has no lines. */
function foldedList(selector) {
  const summary = el("summary");
  const list = el("ul");
  let shown = "";

  function show(title, lines) {
    element.hidden = !lines.length;
    setText(summary, title);
    if (shown === lines.join()) return; // Or text that is being copied would lose its selection.
    shown = lines.join();
    fill(
      list,
      lines.map((line) => el("li", line)),
    );
  }

  const element = el(selector, summary, list);
  return { element, show };
}
