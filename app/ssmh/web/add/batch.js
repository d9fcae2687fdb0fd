// The pictures on their way in: a few at a time, with progress and a reason for each failure.

import { recount } from "../shared/collection.js";
import { count, el, fill, icon, number } from "../shared/dom.js";
import { KEY_ERRORS } from "../shared/key.js";
import { preview } from "../shared/preview.js";
import { upload } from "./upload.js";

const AT_ONCE = 3;
const SHOWN_PICTURES = 48;
const ABOUT_TWINS = "A picture that was already there now has these tags and labels too.";
// These would fail every other picture too.
const FATAL = ["unreachable", ...KEY_ERRORS];

export function batch() {
  const waiting = [];
  const failed = [];
  const tally = { total: 0, added: 0, present: 0 };
  let running = 0;

  const headline = el("h2", { "aria-live": "polite" });
  const progress = el("progress", { "aria-label": "Pictures sent" });
  const stop = el("button", { onclick: () => abandon("It was not sent: you stopped.") }, "Stop");
  const again = el("button", { onclick: retry }, "Try the failed again");
  const onward = el("a.button.primary", { href: "?view=label" }, "Start labelling");
  const failures = el("ul.failures", { "aria-label": "Failures" });
  const twins = el("p.muted", { hidden: true }, ABOUT_TWINS);
  const pictures = el("div.strip");
  const element = el(
    "section.panel",
    { hidden: true },
    el("div.row.spread", headline, el("div.row", stop, again, onward)),
    progress,
    twins,
    failures,
    pictures,
  );

  addEventListener("beforeunload", (event) => running && event.preventDefault());

  function add(jobs) {
    tally.total += jobs.length;
    for (const job of jobs) waiting.push(job);
    while (running < AT_ONCE && waiting.length) work();
    render();
  }

  async function work() {
    running++;
    while (waiting.length) {
      await send(waiting.shift());
      render();
    }
    if (!--running) recount();
    render();
  }

  async function send(job) {
    try {
      const { id, isNew } = await upload(job.file, job);
      tally[isNew ? "added" : "present"]++;
      if (!isNew && job.tags.length + job.labels.length) twins.hidden = false;
      const link = { href: `?${new URLSearchParams({ item: id })}`, title: job.file.name };
      pictures.prepend(el("a", link, preview({ id, has_thumbnail: true, tags: [] })));
      pictures.children[SHOWN_PICTURES]?.remove();
    } catch (error) {
      fail(job, error.message);
      if (FATAL.includes(error.code)) abandon(error.message);
    }
  }

  function fail(job, reason) {
    const name = job.file.webkitRelativePath || job.file.name;
    failed.push(job);
    failures.append(el("li", icon("alert"), el("strong", name), el("span.muted", reason)));
  }

  function abandon(reason) {
    for (const job of waiting.splice(0)) fail(job, reason);
  }

  function retry() {
    tally.total -= failed.length;
    fill(failures);
    add(failed.splice(0));
  }

  function render() {
    const done = tally.added + tally.present + failed.length;
    const outcome = [
      `${count(tally.added, "picture")} added`,
      tally.present && `${number(tally.present)} already there`,
      failed.length && `${number(failed.length)} failed`,
    ];
    headline.textContent = running
      ? `Adding: ${number(done)} of ${number(tally.total)}`
      : outcome.filter(Boolean).join(", ");
    Object.assign(progress, { max: tally.total, value: done, hidden: !running });
    element.hidden = !tally.total;
    stop.hidden = !running;
    again.hidden = running || !failed.length;
    onward.hidden = running || !tally.added;
    document.querySelector("nav [data-view=add]").classList.toggle("busy", running > 0);
  }

  return { element, add };
}
