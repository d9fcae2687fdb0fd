// Filters on labels, tags, metadata and dates, and the choices of which hits to show.

import { removableChip } from "../shared/chips.js";
import { defaultTarget, stats } from "../shared/collection.js";
import { el, fill, icon } from "../shared/dom.js";
import { go } from "../shared/route.js";
import { dateCondition, dateFields, describeDates, TAKEN } from "./dates.js";
import { currentQuery, hasInput, hasWords, isSearch, queryLink } from "./query.js";

const RELATIONS = { is: "is", gte: "is at least", lte: "is at most" };
const SIGNS = { gt: ">", gte: "≥", lt: "<", lte: "≤" };
const CARRIED = {
  first: "all results",
  only: "with the words",
  skip: "lacking the words",
};
const ORDERS = { score: "best first", newest: "newest first", oldest: "oldest first" };
const OFFERED_VALUES = 200;
const LITERAL = /^(true|false|null|-?(0|[1-9]\d*)(\.\d+)?)$/;

/** `itemsInView()` gives the items whose fields and values are offered. */
export function filterBar(itemsInView) {
  const chips = el("span.contents");
  const general = popup("filter", "Filter", () => formFields(knownValues(itemsInView())), narrow);
  const dates = popup("calendar", "Dates", () => dateFields(currentFilter().get(TAKEN)), setDates);
  const target = el("select", {
    onchange: () =>
      go(queryLink({ target: target.value === defaultTarget() ? null : target.value })),
  });
  const order = choice("order", "Order", ORDERS);
  const carried = choice("carried", "Show", CARRIED);
  const targetField = el("label.row", el("span", "Match on"), target);

  function narrow({ key, relation = "is", value }) {
    const filter = currentFilter();
    const examples = knownValues(itemsInView()).get(key) ?? [];
    apply(filter.set(key, narrowed(filter.get(key), relation, value.trim(), [...examples])));
  }

  function show(query) {
    const chosen = query.target ?? defaultTarget();
    const option = (name) => el("option", { value: name, selected: name === chosen }, name);
    fill(target, Object.keys(stats.inputs).map(option));
    fill(chips, [...currentFilter()].map(conditionChip));
    order.show(query, isSearch(query));
    carried.show(query, hasWords(query));
    targetField.hidden = Boolean(query.more) || !hasInput(query);
  }

  const choices = [order.element, carried.element, targetField];
  return { element: el("div.row.filters", chips, general, dates, choices), show };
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
  const [filter, condition] = [currentFilter(), dateCondition(days)];
  if (condition) filter.set(TAKEN, condition);
  else filter.delete(TAKEN);
  apply(filter);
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

/** Each field's values. Nested keys are joined by dots, as the service names them. */
function knownValues(items) {
  const known = new Map([
    ["labels", new Set(Object.keys(stats.labels))],
    ["tags", new Set(items.flatMap((item) => item.tags))],
  ]);
  const collect = (key, value) => {
    if (Array.isArray(value)) value.forEach((each) => collect(key, each));
    else if (!isObject(value)) known.set(key, (known.get(key) ?? new Set()).add(value));
    else Object.entries(value).forEach(([inner, each]) => collect(`${key}.${inner}`, each));
  };
  for (const { metadata } of items) Object.entries(metadata).forEach((pair) => collect(...pair));
  return known;
}

/** A field's condition with one more value or bound. The service tells 2020 from "2020". */
function narrowed(condition, relation, text, examples) {
  const isText = examples.every((example) => typeof example === "string");
  const value = !isText && LITERAL.test(text) ? JSON.parse(text) : text;
  if (relation !== "is") return { ...(isObject(condition) && condition), [relation]: value };
  const seen = examples.filter((example) => String(example) === text);
  const earlier = isObject(condition) ? [] : [condition ?? []].flat();
  return [...new Set([...earlier, ...(seen.length ? seen : [value])])];
}

function conditionChip([key, condition]) {
  const bounds = () => Object.entries(condition).map(([name, bound]) => `${SIGNS[name]} ${bound}`);
  const plain = isObject(condition)
    ? `${key} ${bounds().join(", ")}`
    : `${key}: ${[condition].flat().map(String).join(" or ")}`;
  const text = (key === TAKEN && describeDates(condition)) || plain;
  return removableChip(text, () => apply([...currentFilter()].filter(([other]) => other !== key)));
}

function currentFilter() {
  try {
    return new Map(Object.entries(JSON.parse(currentQuery().filter) ?? {}));
  } catch {
    return new Map(); // The search reports a filter that is not JSON.
  }
}

function apply(conditions) {
  const pairs = [...conditions];
  go(queryLink({ filter: pairs.length ? JSON.stringify(Object.fromEntries(pairs)) : null }));
}

function isObject(value) {
  return value !== null && typeof value === "object" && !Array.isArray(value);
}
