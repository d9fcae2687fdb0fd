// The search box: chips for what is asked, and a field that takes tags or any text.

import { api, itemPath } from "../shared/api.js";
import { removableChip } from "../shared/chips.js";
import { modalityFor } from "../shared/collection.js";
import { complete } from "../shared/completion.js";
import { el, fill, icon, iconButton } from "../shared/dom.js";
import { imageOf, preview, titleOf } from "../shared/preview.js";
import { go } from "../shared/route.js";
import { isWhole, linkFor, optionsFor, standsAlone } from "./entry.js";
import { exampleLink, hasExamples, hasInput, pictureOf, queryLink, wordsLink } from "./query.js";

const INVITATIONS = { tags: "tags", text: "a sentence, a date", picture: "a picture" };

export function searchBox(choosePicture) {
  const chips = el("span.contents");
  const input = el("input", { "aria-label": "Search", enterkeyhint: "search", onkeydown });
  const choose = (option) => go(linkFor(option));
  const list = complete(input, { optionsFor, choose, endsAtComma: (text) => !isWhole(text) });
  const clear = iconButton("close", "Clear the search", () => leave("?"));
  const picture = iconButton("picture", "Search with a picture", choosePicture);
  const element = el(
    "div.box.search-box",
    { role: "search" },
    icon("search"),
    el("div.row", chips, input),
    clear,
    picture,
    list,
  );

  function onkeydown(event) {
    if (event.key === "Backspace" && !input.value && !event.repeat) {
      chips.lastChild?.lastChild.click();
    } else if (event.key === "Enter" && !input.value.trim() && !event.repeat) {
      list.settled().then(() => go(queryLink()));
    }
  }

  function leave(href) {
    go(href);
    if (matchMedia("(hover)").matches) input.focus(); // On a phone, it would raise the keyboard.
  }

  /** A chip that is wanted or `excluded`, and that a click turns into the other. */
  function signedChip(name, excluded, { title, turned, without }, ...content) {
    const toggle = el("button.clip", { title, onclick: () => leave(turned) }, content);
    const chip = removableChip(name, () => leave(without), toggle);
    chip.classList.toggle("excluded", excluded);
    return chip;
  }

  function tagChip(query, list, tag) {
    const excluded = list === "less";
    const links = {
      title: excluded ? "Look for this tag" : "Push this tag away",
      turned: linkFor({ value: tag, list: excluded ? "tags" : "less", joins: true }),
      without: linkWithout(query, list, tag),
    };
    return signedChip(tag, excluded, links, excluded && el("em", "less "), tag);
  }

  function textChip(query, list, text) {
    const onclick = () => {
      input.value = text;
      input.focus();
      if (!standsAlone(text)) go(linkWithout(query, list, text)); // Its new form would join it.
    };
    const edit = el("button.clip", { title: "Edit it", onclick }, `“${text}”`);
    return removableChip(text, () => leave(linkWithout(query, list, text)), edit);
  }

  function exampleChip(query, list, id) {
    const excluded = list === "unlike";
    const links = {
      title: excluded ? "Find more like this" : "Find less like this",
      turned: exampleLink(id, excluded ? "like" : "unlike"),
      without: exampleLink(id, null),
    };
    const [frame, name] = [el("span.preview", icon("picture")), el("span", id)];
    const chip = signedChip(id, excluded, links, excluded ? "Not like " : "Like ", name);
    const describe = async () => {
      const item = await api(itemPath(id));
      fill(name, titleOf(item));
      if (item.has_thumbnail) frame.replaceWith(preview(item));
    };
    describe().catch(() => {}); // The search itself reports what is wrong.
    chip.classList.add("example");
    chip.prepend(frame);
    return chip;
  }

  function chipsOf(query) {
    const single = (key, name, content) =>
      query[key] && removableChip(name, () => leave(queryLink({ [key]: null })), content());
    const each = (list, chip) => query[list].map((value) => chip(query, list, value));
    return [
      single("more", query.more, () => el("span.clip", el("em", "more for "), query.more)),
      single("picture", "the picture", () => pictureContent(pictureOf(query))),
      each("like", exampleChip),
      each("unlike", exampleChip),
      each("tags", tagChip),
      each("less", tagChip),
      each("texts", textChip),
    ];
  }

  function show(query) {
    fill(chips, chipsOf(query));
    clear.hidden = !hasInput(query);
    picture.hidden = !modalityFor("picture");
    input.disabled = !modalityFor("tags") && !modalityFor("text");
    input.placeholder = placeholder(query);
  }

  return { element, show, focus: () => input.focus() };
}

function placeholder(query) {
  if (query.tags.length) return "Add a word, or -word for less of it";
  if (hasInput(query)) return hasExamples(query) && modalityFor("text") ? "Add words" : "";
  const ways = Object.keys(INVITATIONS).filter(modalityFor);
  const listed = new Intl.ListFormat("en-GB", { type: "disjunction" });
  if (!ways.length) return "Open an item to find more like it";
  return `Search with ${listed.format(ways.map((kind) => INVITATIONS[kind]))}`;
}

function linkWithout(query, list, word) {
  return wordsLink({ [list]: query[list].filter((other) => other !== word) });
}

function pictureContent(file) {
  const frame = el("span.preview", icon("picture"));
  // The service reads formats that the browser does not, and then the icon stays.
  if (file)
    imageOf(file).then(
      (image) => fill(frame, image),
      () => {},
    );
  return [frame, el("span.clip", file?.name ?? "A picture")];
}
