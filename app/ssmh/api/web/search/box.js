// The search box: chips for what is asked, and a field that takes tags or a sentence.

import { api, itemPath } from "../shared/api.js";
import { removableChip } from "../shared/chips.js";
import { modalityFor } from "../shared/collection.js";
import { complete } from "../shared/completion.js";
import { el, fill, icon, iconButton } from "../shared/dom.js";
import { matchingLabels, matchingTags, sameName } from "../shared/names.js";
import { imageOf, preview, titleOf } from "../shared/preview.js";
import { go } from "../shared/route.js";
import { currentQuery, hasInput, hasWords, inputLink, pictureOf, wordsLink } from "./query.js";

const LABELS_OFFERED = 3;
// The service parses negations. This only decides whether typed text extends the present search.
const NEGATION = /^([-−]|(no|not|without)\s+)\S/i;
const INVITATIONS = { tags: "tags", text: "a sentence", picture: "a picture" };

export function searchBox(choosePicture) {
  const chips = el("span.contents");
  const input = el("input", { "aria-label": "Search", enterkeyhint: "search", onkeydown });
  const list = complete(input, { optionsFor, choose, endsAtComma: (text) => !/\s/.test(text) });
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
    }
  }

  function leave(href) {
    go(href);
    if (matchMedia("(hover)").matches) input.focus(); // On a phone, it would raise the keyboard.
  }

  function tagChip(tag, excluded) {
    const title = excluded ? "Look for this tag" : "Push this tag away";
    const onclick = () => leave(linkWith(tag, excluded ? "tags" : "less"));
    const toggle = el("button.clip", { title, onclick }, excluded && el("em", "less "), tag);
    const chip = removableChip(tag, () => leave(linkWith(tag, null)), toggle);
    chip.classList.toggle("excluded", excluded);
    return chip;
  }

  function chipsOf(query) {
    const only = (name, content) => removableChip(name, () => leave(inputLink({})), content);
    if (query.like) return only("the example", likeContent(query.like));
    if (query.picture) return only("the picture", pictureContent(pictureOf(query)));
    if (query.more) return only(query.more, el("span.clip", el("em", "more for "), query.more));
    if (query.text) {
      const onclick = () => {
        input.value = query.text;
        input.focus();
      };
      const edit = el("button.clip", { title: "Edit the sentence", onclick }, `“${query.text}”`);
      return only("the sentence", edit);
    }
    return [
      query.tags.map((tag) => tagChip(tag, false)),
      query.less.map((tag) => tagChip(tag, true)),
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
  if (hasInput(query)) return query.tags.length ? "Add a tag, or -tag for less of it" : "";
  const ways = Object.keys(INVITATIONS).filter(modalityFor);
  const listed = new Intl.ListFormat("en-GB", { type: "disjunction" });
  if (!ways.length) return "Open an item to find more like it";
  return `Search with ${listed.format(ways.map((kind) => INVITATIONS[kind]))}`;
}

/** The link with `tag` moved to the list "tags" or "less", or for null to neither. */
function linkWith(tag, list) {
  const query = currentQuery();
  const others = (tags) => tags.filter((other) => other !== tag);
  const lists = { tags: others(query.tags), less: others(query.less) };
  lists[list]?.push(tag);
  return wordsLink(lists);
}

function choose({ value, list }) {
  const query = currentQuery();
  if (list === "less" && query.text) go(continued(query, `-${value}`));
  else if (list) go(linkWith(value, list));
  else if (NEGATION.test(value) && hasWords(query)) go(continued(query, value));
  else go(wordsLink({ text: value }));
}

/** A negation narrows the search that is there: "sky" and then "no city" is "sky, no city". */
function continued({ text, tags, less }, negation) {
  const before = text ? [text] : [...tags, ...less.map((tag) => `-${tag}`)];
  return wordsLink({ text: [...before, negation].join(", ") });
}

/** What was typed comes first: as a tag if it is one, or is one word; else as a sentence. */
async function optionsFor(typed) {
  const sentence = modalityFor("text") && { value: typed, icon: "sentence", note: "sentence" };
  if (!modalityFor("tags")) return [sentence];
  const whole = await namesFor(typed);
  const excluded = /^[-−]\S/.test(typed) && !whole.exact; // A tag may start with a minus.
  const text = excluded ? typed.slice(1) : typed;
  const { exact, others } = excluded ? await namesFor(text) : whole;
  const options = [exact ?? { value: text, icon: "search", note: "as typed" }, ...others].map(
    (option) =>
      excluded ? { ...option, list: "less", note: "push away" } : { ...option, list: "tags" },
  );
  if (!sentence || !/\s/.test(text)) return options;
  return exact ? [...options, sentence] : [sentence, ...options.slice(1)];
}

/** The tag or label that `text` spells, if any, and the others that it may be the start of. */
async function namesFor(text) {
  const tags = await matchingTags(text);
  const labels = matchingLabels(text, LABELS_OFFERED).filter(
    (label) => !tags.some((tag) => sameName(tag.value, label.value)),
  );
  const known = [...tags, ...labels];
  const exact = known.find(({ value }) => sameName(value, text));
  return { exact, others: known.filter((option) => option !== exact) };
}

function likeContent(id) {
  const content = el("span.contents", el("span.clip", `Like ${id}`));
  const describe = async () => {
    const item = await api(itemPath(id));
    fill(content, item.has_thumbnail && preview(item), el("span.clip", `Like ${titleOf(item)}`));
  };
  describe().catch(() => {}); // The search itself reports what is wrong.
  return content;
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
