// Filters on labels, tags, metadata and dates, and the choices of which hits to show.

import { removableChip } from "../shared/chips.js";
import { defaultTarget, stats } from "../shared/collection.js";
import { el, fill, icon } from "../shared/dom.js";
import { go } from "../shared/route.js";
import { conditionsOf, fieldsOf, isObject, listedIn, setCondition, typed } from "./conditions.js";
import { dateCondition, dateFields, describeDates, TAKEN } from "./dates.js";
import { hasInput, hasWords, isSearch, queryLink } from "./query.js";

const RELATIONS = { is: "is", gte: "is at least", lte: "is at most" };
const SIGNS = { gt: ">", gte: "≥", lt: "<", lte: "≤" };
const CARRIED = {
  first: "all results",
  only: "with the words",
  skip: "lacking the words",
};
const ORDERS = { score: "best first", newest: "newest first", oldest: "oldest first" };
const OFFERED_VALUES = 200;

/** `itemsInView()` gives the items whose fields and values are offered. */
export function filterBar(itemsInView) {
  const chips = el("div.row.conditions");
  const general = popup("filter", "Filter", () => formFields(knownValues(itemsInView())), narrow);
  const dates = popup("calendar", "Dates", () => dateFields(conditionsOf().get(TAKEN)), setDates);
  const target = el("select", {
    onchange: () =>
      go(queryLink({ target: target.value === defaultTarget() ? null : target.value })),
  });
  const order = choice("order", "Order", ORDERS);
  const carried = choice("carried", "Show", CARRIED);
  const targetField = el("label.row", el("span", "Match on"), target);

  function narrow({ key, relation = "is", value }) {
    const examples = knownValues(itemsInView()).get(key) ?? [];
    setCondition(key, narrowed(conditionsOf().get(key), relation, value.trim(), [...examples]));
  }

  function show(query) {
    const chosen = query.target ?? defaultTarget();
    const option = (name) => el("option", { value: name, selected: name === chosen }, name);
    fill(target, Object.keys(stats.inputs).map(option));
    fill(chips, [...conditionsOf(query)].map(conditionChip));
    order.show(query, isSearch(query));
    carried.show(query, hasWords(query));
    targetField.hidden = Boolean(query.more) || !hasInput(query);
  }

  const choices = [order.element, carried.element, targetField];
  return { element: el("div.row.filters", general, dates, choices), chips, show };
}

/** A choice among `options` for the query's `key`. The first is the default. */
function choice(key, name, options) {
  const select = el(
    "select",
    { onchange: () => go(queryLink({ [key]: select.selectedIndex ? select.value : null })) },
    Object.entries(options).map(([value, text]) => el("option", { value }, text)),
  );
  const element = el(`label.row.${key}`, el("span", name), select);

  function show(query, applies) {
    select.value = query[key] ?? Object.keys(options)[0];
    element.hidden = !applies;
  }

  return { element, show };
}

/** A button with a form under it. `fields()` fills the form anew, and `submit` gets its values. */
function popup(symbol, name, fields, submit) {
  const toggle = el("button", { "aria-expanded": "false", onclick: flip }, icon(symbol), name);
  const form = el("form.filter-form", { hidden: true, "aria-label": name, onkeydown, onsubmit });

  function flip() {
    form.hidden = !form.hidden;
    toggle.ariaExpanded = String(!form.hidden);
    if (form.hidden) return toggle.focus({ preventScroll: true });
    fill(form, fields());
    form.elements[0].focus();
  }

  function onkeydown(event) {
    if (event.key !== "Escape") return;
    event.preventDefault();
    flip();
  }

  function onsubmit(event) {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(form)));
    flip();
  }

  function onOutside({ target }) {
    if (!form.hidden && !form.contains(target) && !toggle.contains(target)) flip();
  }

  addEventListener("pointerdown", onOutside);
  addEventListener("click", onOutside, { capture: true }); // Keys click with no pointer event.
  return [toggle, form];
}

function setDates(days) {
  setCondition(TAKEN, dateCondition(days));
}

function formFields(known) {
  const options = (pairs) => pairs.map(([value, text = value]) => el("option", { value }, text));
  const offered = el("datalist", { id: "filter-values" });
  const relation = el(
    "select",
    { name: "relation", "aria-label": "Relation" },
    options(Object.entries(RELATIONS)),
  );
  const key = el(
    "select",
    { name: "key", "aria-label": "Field", onchange: offer },
    options([...known.keys()].map((name) => [name])),
  );

  function offer() {
    const values = [...known.get(key.value)].slice(0, OFFERED_VALUES);
    fill(
      offered,
      values.map((value) => el("option", { value: String(value) })),
    );
    relation.disabled = key.value === "labels" || key.value === "tags";
    if (relation.disabled) relation.value = "is";
  }

  offer();
  const value = { name: "value", "aria-label": "Value", list: offered.id, autocomplete: "off" };
  const input = el("input", { ...value, required: true, placeholder: "Value" });
  return [key, relation, input, offered, el("button.primary", "Apply")];
}

function knownValues(items) {
  const known = new Map([
    ["labels", new Set(Object.keys(stats.labels))],
    ["tags", new Set()],
  ]);
  for (const [key, value] of items.flatMap(fieldsOf)) {
    known.set(key, (known.get(key) ?? new Set()).add(value));
  }
  return known;
}

/** A field's condition with one more value or bound. */
function narrowed(condition, relation, text, examples) {
  const values = typed(text, examples);
  if (relation !== "is") return { ...(isObject(condition) && condition), [relation]: values[0] };
  return [...new Set([...listedIn(condition), ...values])];
}

function conditionChip([key, condition]) {
  const text = (key === TAKEN && describeDates(condition)) || describe(key, condition);
  return removableChip(text, () => setCondition(key, null));
}

/** An address may hold any filter that the service takes, and not only those that are made here. */
function describe(key, condition) {
  if (key.startsWith("$")) return key === "$ids" ? "Chosen items" : "Further conditions";
  const values = new Set(listedIn(condition).map(String));
  if (!isObject(condition)) return `${key}: ${[...values].join(" or ")}`;
  const part = ([name, bound]) =>
    name === "exists" ? `is ${bound ? "given" : "missing"}` : `${SIGNS[name]} ${bound}`;
  return `${key} ${Object.entries(condition).map(part).join(", ")}`;
}
