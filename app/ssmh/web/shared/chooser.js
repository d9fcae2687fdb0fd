// The service's collections: the chooser in the header, and a list for where none is open.

import { api } from "./api.js";
import { count, el, fill } from "./dom.js";
import { collection, homeOf, named } from "./scope.js";

const place = document.querySelector("#collection");

/** Resolves to the collections that the key opens. If they cannot be listed, there are none. */
export async function offerCollections() {
  const answer = await api("collections", { within: null, asks: false }).catch(() => null);
  const listed = answer?.collections ?? [];
  const names = listed.map(({ name }) => name);
  if (names.length > 1) fill(place, chooser(names));
  else fill(place, names.includes(named) && el("span.clip", { title: "Collection" }, named));
  return listed;
}

export function collectionLinks(listed) {
  const link = ({ name, items, error }) =>
    el(
      "a.button",
      { href: homeOf(name) },
      el("span.clip", name),
      el("small.muted", error ? "cannot be read" : count(items, "item")),
    );
  return el("div.stack.collections", listed.map(link));
}

function chooser(names) {
  const own = names.includes(collection) ? collection : "";
  const onchange = () => {
    location.assign(homeOf(select.value));
    select.value = own; // Back may show this very page again.
  };
  const select = el(
    "select",
    { "aria-label": "Collection", autocomplete: "off", onchange },
    !own && el("option", { value: "", disabled: true }, "Collections"),
    names.map((value) => el("option", { value }, value)),
  );
  select.value = own;
  return select;
}
