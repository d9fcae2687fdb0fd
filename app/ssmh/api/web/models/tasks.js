// Training and activation. They go on in the service, so a reloaded page picks them up again.

import { api, sleep } from "../shared/api.js";
import { recount } from "../shared/collection.js";
import { toast } from "../shared/states.js";

const POLL_MILLISECONDS = 400;
const RECONNECT_MILLISECONDS = 2000;

/** Sends "progress" while `task` runs, and "finished" when it has ended. */
export const events = new EventTarget();

/** The task that is being followed, or else the last one that was. */
export let task = null;

export const isWorking = () => task?.status === "queued" || task?.status === "running";

export const retrain = () => start("train", "models");
export const activate = (version) =>
  start("activate", `models/${encodeURIComponent(version)}/activate`);

/** Follow whatever is under way, whoever started it. */
export async function watchTasks() {
  const { tasks } = await api("tasks").catch(() => ({ tasks: [] }));
  const unfinished = tasks.find(({ status }) => status === "queued" || status === "running");
  if (unfinished && !isWorking()) follow(unfinished);
}

async function start(kind, path) {
  if (isWorking()) return;
  update({ kind, status: "queued", stage: "", progress: 0 });
  try {
    follow(await api(path, { body: {} }));
  } catch (error) {
    update({ kind, status: "failed", error });
  }
}

async function follow(started) {
  update(started);
  while (isWorking()) {
    await sleep(POLL_MILLISECONDS);
    try {
      update(await api(`tasks/${started.id}`));
    } catch (error) {
      if (error.code !== "unreachable") return update({ ...task, status: "failed", error });
      update({ ...task, stage: "Waiting for the service to come back" }); // Its tasks survive it.
      await sleep(RECONNECT_MILLISECONDS);
    }
  }
  await recount();
  if (!document.querySelector("nav [data-view=models][aria-current]")) toast(outcome());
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
  return training
    ? `Model ${task.model} is trained. Searches use it once you activate it.`
    : `Model ${task.model} now answers every search.`;
}
