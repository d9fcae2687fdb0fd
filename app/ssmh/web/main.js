// The page's start: wait for a model, then show whichever view the URL names.

import { addView } from "./add/view.js";
import { labelView } from "./label/view.js";
import { watchTasks } from "./models/tasks.js";
import { modelsView } from "./models/view.js";
import { searchView } from "./search/view.js";
import { pause } from "./shared/api.js";
import { libraryBanner, noModel } from "./shared/banner.js";
import { recount, refreshStats } from "./shared/collection.js";
import { el, fill } from "./shared/dom.js";
import { onFiles } from "./shared/files.js";
import { onKeyEntered } from "./shared/key.js";
import { library, onLibrary, watchLibrary } from "./shared/library.js";
import { onRoute, parameters } from "./shared/route.js";
import { errorState, loadingState, state } from "./shared/states.js";

const MODEL_POLL_MILLISECONDS = 2000;
const main = document.querySelector("main");
const banner = libraryBanner();

/**
 * A view has an `element` and `show({ entering, returning })`. It may have `onKey(event)`, and
 * `receive(files)` with a `dropHint`. All are kept, so that an upload goes on behind another view.
 */
function run() {
  const views = { search: searchView(), add: addView(), label: labelView(), models: modelsView() };
  let current = null;

  function show({ returning }) {
    const asked = parameters().get("view");
    const name = Object.hasOwn(views, asked) ? asked : "search";
    const entering = current !== views[name];
    if (entering) {
      fill(main, views[name].element);
      main.focus({ preventScroll: true });
      scrollTo(0, 0);
      if (current) recount();
      current = views[name];
    }
    for (const link of document.querySelectorAll("nav a")) {
      link.ariaCurrent = link.dataset.view === name ? "page" : null;
      if (link.ariaCurrent) document.title = `${link.textContent} · ssmh`;
    }
    current.show({ entering, returning });
  }

  const receiver = () => (current.receive ? current : views.search);
  onFiles(
    () => receiver().dropHint,
    (files) => receiver().receive(files),
  );
  addEventListener("keydown", (event) => {
    if (!event.target.closest("dialog") && !document.querySelector("dialog[open]")) {
      current.onKey?.(event);
    }
  });
  main.before(banner);
  onRoute(show);
  show({ returning: false });
  watchTasks();
  onKeyEntered(recount);
  onLibrary(() => library.isLost || Promise.all([recount(), watchTasks()]));
}

/** While there is no model, it calls itself with `waiting`, the folder's state at the last try. */
async function start({ waiting = null } = {}) {
  if (!waiting) fill(main, loadingState("Opening the collection…"));
  try {
    await refreshStats();
  } catch (error) {
    if (error.code === "no_model") {
      await watchLibrary();
      if (!waiting || waiting.following !== library.following) fill(main, noModel(banner));
      const { following } = library;
      pause(MODEL_POLL_MILLISECONDS).then(() => start({ waiting: { following } }));
    } else if (error.code === "missing_key" || error.code === "wrong_key") {
      const enter = el("button.primary", { onclick: () => start() }, "Enter a key");
      fill(main, state("key", "The collection is locked", "It opens with a key.", enter));
    } else {
      fill(
        main,
        errorState("The collection cannot be opened", error, () => start()),
      );
    }
    return;
  }
  await watchLibrary();
  run();
}

start();
