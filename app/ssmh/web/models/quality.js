// One figure for each model, of the same kind for all.

import { bar, count, el, icon } from "../shared/dom.js";

const TICK = "The tick is what chance would score.";
const TOO_FEW = "Too few labels or tags to measure its quality.";

/** `figure(model)` makes a card's figure, and `about` says how to read them. */
export function figures({ comparison }, active) {
  return comparison ? compared(comparison, active) : estimated(active);
}

/** The figures of the last retraining's comparison, by which an automatic one decides. */
function compared({ photos, scores, chance }, active) {
  if (!photos) {
    const about = "Give about twenty photos a label or a tag, and retrain to compare the models.";
    return { figure: () => el("p.muted", TOO_FEW), about };
  }
  const figure = ({ version }) =>
    version in scores
      ? quality(scores[version], chance, gain(scores[version] - scores[active?.version]))
      : el("p.muted", "It was not in the last comparison.");
  const about =
    `At the last retraining, the models searched the same ${count(photos, "photo")} for their ` +
    "labels and tags, without having been taught them. Quality is mean average precision, from " +
    `0 to 1. ${TICK} The fewer the photos, the more a difference may be luck. Try your own ` +
    "searches too: you can go back.";
  return { figure, about };
}

/** Until there is a comparison, each model has only the estimate from its own training. */
function estimated(active) {
  const kind = active?.quality?.words ? "words" : "classes";
  function figure({ quality: own }) {
    // A model of the older format has one estimate, which is by classes.
    const estimate = own && (kind in own ? own[kind] : kind === "classes" && own);
    if (!estimate) return el("p.muted", TOO_FEW);
    const element = quality(estimate.map, estimate.chance, ", estimated");
    if (!estimate.better_than_chance) {
      element.append(el("p.row.warning", icon("alert"), "No better than chance"));
    }
    return element;
  }
  const about =
    `Quality is mean average precision by ${kind}, from 0 to 1, as each training estimated it ` +
    `from its own items. ${TICK}`;
  return { figure, about: active?.quality ? about : "" };
}

function quality(score, chance, remark) {
  const gauge = bar(score);
  gauge.classList.add("gauge");
  gauge.style.setProperty("--chance", chance);
  const figure = el("span", el("strong", score.toFixed(2)), " quality", remark);
  const floor = el("span.muted", `chance ${chance.toFixed(2)}`);
  return el("div.quality", el("div.row.spread", figure, floor), gauge);
}

function gain(exact) {
  const difference = Number(exact.toFixed(2)); // NaN if the active model has no score.
  if (!difference) return null;
  const text = `${difference > 0 ? "+" : "−"}${Math.abs(difference).toFixed(2)}`;
  const selector = difference > 0 ? "span.gain.up" : "span.gain";
  return el(selector, { title: "Beside the active model" }, text);
}
