// The page's start: wait for a model, then show whichever view the URL names.

import { addView } from "./add/view.js";
import { labelView } from "./label/view.js";
import { watchTasks } from "./models/tasks.js";
import { modelsView } from "./models/view.js";
import { searchView } from "./search/view.js";
import { pause } from "./shared/api.js";
import { libraryBanner } from "./shared/banner.js";
import { offerCollections } from "./shared/chooser.js";
import { recount, refreshStats } from "./shared/collection.js";
import { el, fill } from "./shared/dom.js";
import { onFiles } from "./shared/files.js";
import { ignoreSecondClicks } from "./shared/input.js";
import { KEY_ERRORS, keyedCollection, onKeyEntered } from "./shared/key.js";
import { library, onLibrary, watchLibrary } from "./shared/library.js";
import { onRoute, parameters } from "./shared/route.js";
import { homeOf, named, scoped } from "./shared/scope.js";
import { errorState, loadingState, state, toast } from "./shared/states.js";
import { firstReading, noModel, unknownCollection } from "./shared/unopened.js";
import { tagsView } from "./tags/view.js";
import { trashView } from "./trash/view.js";

const MODEL_POLL_MILLISECONDS = 2000;
const main = document.querySelector("main");
const banner = libraryBanner();
const NOT_OPEN = "Pictures can be dropped here once the collection is open.";
let receiver = { dropHint: NOT_OPEN, receive: () => toast(NOT_OPEN) };

/** The name of the view that the URL asks for, which is marked in the navigation. */
function askedView() {
  const links = [...document.querySelectorAll("nav a")];
  const asked = links.find((link) => link.dataset.view === parameters().get("view")) ?? links[0];
  for (const link of links) link.ariaCurrent = link === asked ? "page" : null;
  document.title = [asked.textContent, named, "ssmh"].filter(Boolean).join(" · ");
  return asked.dataset.view;
}

/**
 * A view has an `element` and `show({ entering, returning, again })`. It may have `hide()`,
 * `onKey(event)`, and `receive(files)` with a `dropHint`. All are kept, so that an upload goes on
 * behind another view.
 */
function run() {
  const views = {
    search: searchView(),
    add: addView(),
    label: labelView(),
    tags: tagsView(),
    models: modelsView(),
    trash: trashView(),
  };
  let current = null;

  function show(how) {
    const view = views[askedView()];
    const entering = current !== view;
    if (entering) {
      current?.hide?.();
      fill(main, view.element);
      main.focus({ preventScroll: true });
      scrollTo(0, 0);
      if (current) recount();
      current = view;
      receiver = view.receive ? view : views.search;
    }
    view.show({ ...how, entering });
  }

  addEventListener("keydown", (event) => {
    if (!event.target.closest("dialog") && !document.querySelector("dialog[open]")) {
      current.onKey?.(event);
    }
  });
  main.before(banner);
  banner.unfold(false);
  onRoute(show);
  const [{ type } = {}] = performance.getEntriesByType("navigation");
  show({ returning: type === "reload" || type === "back_forward" });
  watchTasks();
  offerCollections();
  onKeyEntered(() => Promise.all([recount(), offerCollections()]));
  onLibrary(() => library.isLost || Promise.all([recount(), watchTasks()]));
}

/** While there is no model, it calls itself with `waiting`, what it found at the last try. */
async function start({ waiting = null } = {}) {
  if (!waiting) fill(main, loadingState("Opening the collection…"));
  try {
    await refreshStats();
  } catch (error) {
    if (error.code === "no_model") {
      await watchLibrary();
      const { following } = library;
      const others = waiting?.others.length ? waiting.others : await offerCollections();
      if (!waiting || waiting.following !== following || waiting.others.length !== others.length) {
        fill(main, following ? firstReading(askedView(), banner) : noModel(askedView(), others));
      }
      pause(MODEL_POLL_MILLISECONDS).then(() => start({ waiting: { following, others } }));
    } else if (["unknown_collection", "invalid_name"].includes(error.code)) {
      fill(main, unknownCollection(await offerCollections()));
    } else if (KEY_ERRORS.includes(error.code)) {
      const enter = el("button.primary", { onclick: () => start() }, "Enter a key");
      fill(main, state("key", "The collection is locked", "It opens with a key.", enter));
    } else {
      offerCollections();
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

for (const link of document.querySelectorAll(".top a")) {
  link.href = scoped(link.getAttribute("href"));
}
ignoreSecondClicks();
onFiles(
  () => receiver.dropHint,
  (files) => receiver.receive(files),
);
if (keyedCollection()) location.replace(homeOf(keyedCollection()));
else start();
