// Filters on labels, tags and metadata, and the choices of which hits to show.

import { removableChip } from "../shared/chips.js";
import { defaultTarget, stats } from "../shared/collection.js";
import { el, fill, icon } from "../shared/dom.js";
import { go } from "../shared/route.js";
import { currentQuery, hasWords, queryLink } from "./query.js";

const RELATIONS = { is: "is", gte: "is at least", lte: "is at most" };
const SIGNS = { gt: ">", gte: "≥", lt: "<", lte: "≤" };
const CARRIED = {
  first: "all matches",
  only: "with the words",
  skip: "lacking the words",
};
const OFFERED_VALUES = 200;
const LITERAL = /^(true|false|null|-?(0|[1-9]\d*)(\.\d+)?)$/;

/** `itemsInView()` gives the items whose fields and values are offered. */
export function filterBar(itemsInView) {
  const chips = el("span.contents");
  const form = el("form.filter-form", { hidden: true });
  const toggle = el(
    "button",
    { "aria-expanded": "false", onclick: flip },
    icon("filter"),
    "Filter",
  );
  const target = el("select", {
    onchange: () =>
      go(queryLink({ target: target.value === defaultTarget() ? null : target.value })),
  });
  const carried = el(
    "select",
    { onchange: () => go(queryLink({ carried: carried.selectedIndex ? carried.value : null })) },
    Object.entries(CARRIED).map(([value, text]) => el("option", { value }, text)),
  );
  const carriedField = el("label.row.carried", el("span", "Show"), carried);
  const targetField = el("label.row", el("span", "Match on"), target);

  function flip() {
    form.hidden = !form.hidden;
    toggle.ariaExpanded = String(!form.hidden);
    if (form.hidden) return toggle.focus({ preventScroll: true });
    fill(form, formFields(knownValues(itemsInView())));
    form.elements.key.focus();
  }

  addEventListener(
    "pointerdown",
    (event) => form.hidden || element.contains(event.target) || flip(),
  );
  form.addEventListener("keydown", (event) => event.key === "Escape" && flip());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const { key, relation = "is", value } = Object.fromEntries(new FormData(form));
    const filter = currentFilter();
    const examples = knownValues(itemsInView()).get(key) ?? [];
    apply(filter.set(key, narrowed(filter.get(key), relation, value.trim(), [...examples])));
    flip();
  });

  function show(query) {
    const chosen = query.target ?? defaultTarget();
    const option = (name) => el("option", { value: name, selected: name === chosen }, name);
    fill(target, Object.keys(stats.inputs).map(option));
    fill(chips, [...currentFilter()].map(conditionChip));
    carried.value = query.carried ?? "first";
    carriedField.hidden = !hasWords(query);
    targetField.hidden = Boolean(query.more);
  }

  const element = el("div.row.filters", chips, toggle, carriedField, targetField, form);
  return { element, show };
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
  const text = isObject(condition)
    ? `${key} ${bounds().join(", ")}`
    : `${key}: ${[condition].flat().map(String).join(" or ")}`;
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
