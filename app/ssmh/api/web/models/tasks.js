// Training and activation. They go on in the service, so a reloaded page picks them up again.

import { api, pause } from "../shared/api.js";
import { recount, stats } from "../shared/collection.js";
import { toast } from "../shared/states.js";

const POLL_MILLISECONDS = 400;
const SLOW_POLL_MILLISECONDS = 1000;
const RECONNECT_MILLISECONDS = 2000;

/** Sends "progress" while `task` runs, and "finished" when it has ended. */
export const events = new EventTarget();

/** The task that is being followed, or else the last one that was. */
export let task = null;

/** The ids of the tasks that are known to have ended. Null until the service was first asked. */
let ended = null;

const isUnfinished = (each) => each?.status === "queued" || each?.status === "running";
export const isWorking = () => isUnfinished(task);

/** What `changes` leaves out stays as in the active model. */
export const retrain = (changes = {}) => start("train", "models", changes);
export const activate = (version) =>
  start("activate", `models/${encodeURIComponent(version)}/activate`);

/** Follow whatever is under way or has just ended, whoever started it. */
export async function watchTasks() {
  if (isWorking()) return;
  const { tasks } = await api("tasks", { asks: false }).catch(() => ({}));
  if (!tasks || isWorking()) return;
  const isFirstLook = !ended;
  const unseen = tasks.filter(({ id }) => !ended?.has(id));
  const finished = unseen.filter((each) => !isUnfinished(each));
  ended = new Set([...(ended ?? []), ...finished.map(({ id }) => id)]);
  const news = unseen.find(isUnfinished) ?? (!isFirstLook && finished.at(-1));
  if (news) follow(news, SLOW_POLL_MILLISECONDS);
  else if (finished.at(-1)?.verdict) update(finished.at(-1)); // It ended before the page opened.
}

async function start(kind, path, body = {}) {
  if (isWorking()) return;
  update({ kind, status: "queued", stage: "", progress: 0 });
  try {
    follow(await api(path, { body }));
  } catch (error) {
    update({ kind, status: "failed", error });
  }
}

async function follow(started, milliseconds = POLL_MILLISECONDS) {
  update(started);
  while (isWorking()) {
    await pause(milliseconds);
    try {
      update(await api(`tasks/${started.id}`));
    } catch (error) {
      if (error.code !== "unreachable") return update({ ...task, status: "failed", error });
      update({ ...task, stage: "Waiting for the service to come back" }); // Its tasks survive it.
      await pause(RECONNECT_MILLISECONDS);
    }
  }
  const last = task;
  ended?.add(last.id);
  await recount();
  // A training that nobody asked for, and that changed nothing, is not worth an interruption.
  const isNews = !last.verdict || last.model === stats.model;
  const isInView = document.querySelector("nav [data-view=models][aria-current]");
  if (isNews && !isInView && task === last) toast(outcome());
  watchTasks();
}

function update(state) {
  task = state;
  document.querySelector("nav [data-view=models]").classList.toggle("busy", isWorking());
  events.dispatchEvent(new Event(isWorking() ? "progress" : "finished"));
}

/** How the last task ended, in a sentence or two. */
export function outcome() {
  const training = task.kind === "train";
  if (task.error) return `${training ? "Training" : "Switching"} failed. ${task.error.message}`;
  if (task.verdict) return task.verdict;
  return training
    ? `Model ${task.model} is trained. Searches use it once you activate it.`
    : `Model ${task.model} now answers every search.`;
}
