// The date that the service read in a query's text, as a chip that can be removed.

import { removableChip } from "../shared/chips.js";
import { el, icon } from "../shared/dom.js";
import { go } from "../shared/route.js";
import { readablePeriod } from "../shared/times.js";
import { queryLink } from "./query.js";

// The service says that there is a date, but not where. This only finds its words again.
const MONTH =
  "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?" +
  "|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)\\.?";
const NAME = `(?:${MONTH}|winter|spring|summer|autumn|fall)`;
const DAY = "[0-3]?\\d(?:st|nd|rd|th|\\.)?";
const IN_YEAR = `(?:${DAY} (?:of )?${MONTH}|${MONTH} ${DAY}|${NAME})`;
const YEAR = "(?:\\d\\d?[-/.]){0,2}(?:19|20)\\d\\d(?:[-/.]\\d+){0,2}(?:'?s)?";
const COUNT = "(?:\\d+|a|one|two|three|four|five|six|seven|eight|nine|ten)";
const UNIT = "(?:year|month|week|day)s?";
const DATE =
  `(?:${IN_YEAR},? (?:of )?${YEAR}|${YEAR}(?: ${NAME})?|${COUNT} ${UNIT} ago|yesterday|today` +
  `|(?:last|this|past) (?:${NAME}|(?:${COUNT} )?${UNIT})|(?<=\\b(?:in|since) )${MONTH})`;
const LEAD =
  "(?:(?:photos|pictures) )?(?:taken )?" +
  "(?:(?:in|on|during|of|from|between|before|after|since|until|till) )?(?:the )?";
const TO = "(?: ?(?:[-–—]|\\.\\.) ?| (?:to|until|till|through|and|or) )";
const PERIOD = new RegExp(`\\b${LEAD}(?:(?:${DATE}|${IN_YEAR}|${DAY})${TO})?${DATE}(?!\\w)`, "i");

/** What to show for the `understood` of a query's answer. */
export function periodChip(query, { taken } = {}) {
  if (query.literal) {
    return removableChip("Dates are read as words", () => go(queryLink({ literal: null })));
  }
  if (!taken) return null;
  const name = readablePeriod(taken);
  const asWords = queryLink({ literal: 1 });
  // As a word, "2019" would go on narrowing the search, to the folders that are named so.
  const texts = query.texts.map(withoutPeriod);
  const isFound = texts.some((text, place) => text !== query.texts[place]);
  const remove = () => go(isFound ? queryLink({ texts: texts.filter(Boolean) }) : asWords);
  return [
    removableChip(`the date ${name}`, remove, [icon("calendar"), el("span.clip", name)]),
    el("a.muted.aside", { href: asWords, title: "Search for it as words" }, "Not a date?"),
  ];
}

function withoutPeriod(text) {
  const spaced = text.replace(/\s+/g, " ");
  if (!PERIOD.test(spaced)) return text;
  const rest = spaced.replace(PERIOD, "").replace(/ +(?=[ ,])/g, "");
  return rest.replace(/^[ ,]+|[ ,]+$/g, "");
}
