// The Models view: versions with their quality, retraining, and switching.

import { api } from "../shared/api.js";
import { modalityFor, onCount, recount, stats } from "../shared/collection.js";
import { count, el, fill, icon, number, percent } from "../shared/dom.js";
import { lockedNotice } from "../shared/key.js";
import { library } from "../shared/library.js";
import { scoped } from "../shared/scope.js";
import { errorState, loadingState, notice, toast } from "../shared/states.js";
import { figures } from "./quality.js";
import { activate, events, last, outcome, queue, retrain, watchTasks } from "./tasks.js";

const DATES = new Intl.DateTimeFormat("en", { dateStyle: "medium", timeStyle: "short" });
const ABOUT_HOLD = "You chose an older model. It stays, and automatic retraining is paused.";
const PICTURE_FEATURES = ["siglip2", "siglip", "clip", "dinov2", "dinov2-int8", "colour-gist", "gist"];

export function modelsView() {
  const advice = el("p.muted");
  const features = el("select");
  const featuresField = el("label.row.editing", { hidden: true }, "Picture features", features);
  const onclick = () => retrain(features.value ? { image_features: features.value } : {});
  const start = el("button.primary", { onclick }, "Retrain");
  const retraining = el("div.row.retraining", featuresField, start);
  const status = el("div", { role: "status" });
  const list = el("div.stack", loadingState("Loading the models…"));
  const element = el(
    "div.page",
    el("div.row.spread", el("div", el("h1", "Models"), advice), retraining),
    lockedNotice(),
    status,
    list,
  );

  let inUse; // The active model, as it was last listed.
  let counted = stats.model; // It changes with no task when the command line switches models.

  function offerFeatures(active) {
    const own = active?.settings?.features?.image_features;
    const others = PICTURE_FEATURES.filter((name) => name !== own);
    const options = others.map((value) => el("option", { value }, value));
    fill(features, el("option", { value: "" }, own ? `${own}, as now` : "as now"), options);
    featuresField.hidden = !modalityFor("picture");
  }

  function showTasks() {
    const [running, ...waiting] = queue;
    const ending = last && (!running || last.error) && ended(last);
    fill(status, running && progress(running, waiting), ending);
    enable();
  }

  /** An automatic training blocks nothing: what is asked for meanwhile waits for it. */
  function enable() {
    const isAsked = queue.some((task) => !task.automatic);
    for (const button of [start, features, ...list.querySelectorAll(".model > button")]) {
      button.disabled = isAsked;
    }
    start.disabled ||= !stats.items;
  }

  async function release() {
    await api("models/release", { method: "POST" }).catch((error) => toast(error.message));
    load();
  }

  async function load() {
    try {
      const [listed] = await Promise.all([api("models"), recount()]);
      const active = listed.models.find((model) => model.active);
      const { figure, about } = figures(listed, active);
      const learnsAlone = library.following || active?.settings?.from_cosine;
      const hold = listed.held && learnsAlone && held(release);
      const rows = listed.models.map((model) => row(model, listed, figure(model))).reverse();
      if (!inUse || inUse.version !== active?.version) offerFeatures(active);
      inUse = active;
      advice.textContent = changesSince(inUse);
      const cards = el("ul.stack", { "aria-label": "Models" }, rows);
      fill(list, hold, cards, el("p.muted.aside", about));
    } catch (error) {
      fill(list, errorState("The models cannot be listed", error, load));
    }
    showTasks();
    if (document.activeElement === document.body) status.querySelector("a, button")?.focus();
  }

  function show() {
    showTasks();
    load();
    watchTasks();
  }

  events.addEventListener("progress", showTasks);
  events.addEventListener("finished", load);
  onCount(() => {
    if (!element.isConnected || !inUse) return;
    advice.textContent = changesSince(inUse);
    enable();
    if (stats.model === counted) return;
    counted = stats.model;
    load();
  });
  return { element, show };
}

function changesSince(active) {
  if (!active?.trained_on) return "";
  if (!active.trained_on.items) return "It retrains by itself as items get tags and labels.";
  const growth = [
    [stats.labelled - active.trained_on.labelled, "more labelled item"],
    [stats.items - active.trained_on.items, "more item"],
  ].filter(([more]) => more > 0);
  if (!growth.length) return "Label some items, then retrain: the new model learns from them all.";
  const listed = growth.map((each) => count(...each)).join(" and ");
  return `The collection has ${listed} than the active model was trained on.`;
}

function progress(task, waiting) {
  const training = task.automatic ? "Retraining automatically" : "Training a new model";
  const title = task.kind === "train" ? training : "Switching models";
  const next = waiting.map(({ kind, model }) =>
    kind === "train" ? "training a new model" : `switching to ${model}`,
  );
  return el(
    "div.panel",
    el("div.row.spread", el("h2", title), el("span.score", percent(task.progress))),
    el("progress", { "aria-label": title, max: 1, value: task.progress }),
    el(
      "p.muted",
      `${task.stage || "Starting"}… Search keeps working, and you may leave this page.`,
    ),
    next.length > 0 && el("p", `Queued: ${next.join(", then ")}.`),
  );
}

function ended(task) {
  if (task.error) return notice("alert", outcome(task));
  if (task.verdict && task.model !== stats.model) return notice("layers", outcome(task));
  const search = document.querySelector("nav [data-view=search]").getAttribute("href");
  const onward =
    task.kind === "train" && !task.verdict
      ? el("button.primary", { onclick: () => activate(task.model) }, "Activate it")
      : el("a.button", { href: search }, search === scoped("?") ? "Try a search" : "Repeat your search");
  const element = notice("check", el("span", outcome(task)), onward);
  element.classList.add("good");
  return element;
}

function held(onclick) {
  const resume = el("button.editing", { onclick }, "Resume automatic retraining");
  return notice("layers", el("span", ABOUT_HOLD), resume);
}

function row(model, listed, figure) {
  const isLast = model.version === listed.previous;
  const past = model.was_active && el("span.muted.past", isLast ? "Last active" : "Once active");
  const name = el("h2", el("code", model.version), past);
  const attributes = { "data-version": model.version, "aria-current": model.active && "true" };
  if (model.error) return el("li.panel", attributes, name, el("p.muted", model.error));
  const { items, labelled } = model.trained_on;
  const classes = count(model.classes.length, "class", "classes");
  const learned = items
    ? `${count(items, "item")}, ${number(labelled)} labelled, ${classes}`
    : "It has learned nothing yet, and ranks by plain cosine similarity.";
  const built = [`${model.settings.bits} bits`, ...new Set(Object.values(model.modalities))];
  const onclick = () => activate(model.version);
  const isOlder = listed.models.indexOf(model) < listed.models.findIndex((each) => each.active);
  return el(
    "li.panel.model",
    attributes,
    el(
      "div",
      name,
      el("p", learned),
      el("p.muted", [DATES.format(new Date(model.created)), ...built].join(" · ")),
    ),
    figure,
    model.active
      ? el("span.badge", icon("check"), "Active")
      : el("button", { onclick }, isOlder && model.was_active ? "Go back" : "Activate"),
  );
}
