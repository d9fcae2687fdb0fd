// The filter by capture time: two days, both included, as a range over the text of `taken`.

import { el } from "../shared/dom.js";
import { readableTime } from "../shared/times.js";

export const TAKEN = "taken";

// Bounds are compared as text. This sorts after every time of its day, with any fraction or zone.
const DAY_END = "T24:00";
const DAY = /^\d{4}-\d\d-\d\d$/;

/** The fields of a form, filled from the filter's present `condition`. */
export function dateFields(condition) {
  const days = daysOf(condition) ?? {};
  const field = (name) =>
    el("input", { type: "date", name, value: days[name], max: "9999-12-31", oninput: check });
  const [from, to] = [field("from"), field("to")];

  function check() {
    const isReversed = from.value && to.value && to.value < from.value;
    to.setCustomValidity(isReversed ? "Choose a day that is not before the first." : "");
  }

  return [
    el("label.field", "From", from),
    el("label.field", "To", to),
    el("p.muted", "Both days count. Items with no date are left out."),
    el("button.primary", "Apply"),
  ];
}

/** The condition for the form's values, or null if both are empty. */
export function dateCondition({ from, to }) {
  if (!from && !to) return null;
  return { ...(from && { gte: from }), ...(to && { lt: to + DAY_END }) };
}

/** A chip's text, or null for a condition that the form cannot have made. */
export function describeDates(condition) {
  const days = daysOf(condition);
  if (!days) return null;
  const [from, to] = [days.from, days.to].map(readableTime);
  if (!from || !to) return from ? `Taken from ${from}` : `Taken up to ${to}`;
  return from === to ? `Taken on ${from}` : `Taken ${from} to ${to}`;
}

function daysOf(condition) {
  const { gte: from, lt: end, ...others } = Object(condition);
  const to = String(end).endsWith(DAY_END) ? end.slice(0, -DAY_END.length) : end && "no day";
  const given = [from, to].filter((day) => day !== undefined);
  const areDays = given.length && given.every((day) => DAY.test(day) && readableTime(day));
  return areDays && !Object.keys(others).length ? { from, to } : null;
}
