// Training and activation. They go on in the service, so a reloaded page picks them up again.

import { api, pause } from "../shared/api.js";
import { recount, stats } from "../shared/collection.js";
import { ApiError } from "../shared/errors.js";
import { toast } from "../shared/states.js";

const POLL_MILLISECONDS = 500;
const RECONNECT_MILLISECONDS = 2000;

/** Sends "progress" while tasks run, and "finished" when one has ended. */
export const events = new EventTarget();

/** The running task, followed by those that wait for it. */
export let queue = [];

/** The task that ended last, if that is worth telling. */
export let last = null;

/** The ids of the tasks that are known to have ended. Null until the service was first asked. */
let ended = null;
let isWatching = false;
let requests = 0; // It goes up when a request is sent, and again when it is answered.

const isUnfinished = (task) => task.status === "queued" || task.status === "running";

/** What `changes` leaves out stays as in the active model. */
export const retrain = (changes = {}) => start({ kind: "train" }, "models", changes);
export const activate = (model) =>
  start({ kind: "activate", model }, `models/${encodeURIComponent(model)}/activate`);

/** Follow whatever is under way or has just ended, whoever started it. */
export async function watchTasks() {
  if (isWatching) return;
  isWatching = true;
  const first = look();
  first.then(async (milliseconds) => {
    while (queue.length) {
      await pause(milliseconds);
      milliseconds = await look();
    }
    isWatching = false;
  });
  await first;
}

async function start(task, path, body = {}) {
  const asked = { ...task, status: "queued", stage: "", progress: 0 };
  requests++;
  show([...queue, asked]);
  try {
    Object.assign(asked, await api(path, { body }));
  } catch (error) {
    show(without(asked), { ...asked, status: "failed", error });
  }
  requests++;
  watchTasks();
}

const without = (task) => queue.filter((each) => each !== task);

/** Ask for the tasks once. Resolves to the wait before the next time. */
async function look() {
  const before = requests;
  try {
    const { tasks } = await api("tasks", { asks: false });
    // An answer from before a request was taken would lack its task.
    if (before === requests && queue.every(({ id }) => id)) await learn(tasks);
    return POLL_MILLISECONDS;
  } catch (error) {
    const [running] = queue;
    if (running && error.code === "unreachable") {
      running.stage = "Waiting for the service to come back"; // Its tasks survive it.
      show(queue);
    } else if (running) {
      show([], { ...running, status: "failed", error });
    }
    return RECONNECT_MILLISECONDS;
  }
}

async function learn(tasks) {
  const isFirstLook = !ended && !queue.length;
  const finished = tasks.filter((task) => !isUnfinished(task));
  const news = finished.findLast(({ id }) => !ended?.has(id));
  ended = new Set(finished.map(({ id }) => id));
  // Of what ended before the page opened, only a verdict is still news.
  const told = news && (!isFirstLook || news.verdict) ? news : null;
  if (told || queue.length || finished.length < tasks.length) {
    show(tasks.filter(isUnfinished), told);
  }
  if (!news || isFirstLook) return;
  await recount();
  // A training that nobody asked for, and that changed nothing, is not worth an interruption.
  const matters = !news.verdict || news.model === stats.model;
  const isInView = document.querySelector("nav [data-view=models][aria-current]");
  if (matters && !isInView) toast(outcome(news));
}

function show(unfinished, finished) {
  queue = unfinished;
  last = finished ?? last;
  document.querySelector("nav [data-view=models]").classList.toggle("busy", queue.length > 0);
  events.dispatchEvent(new Event(finished ? "finished" : "progress"));
}

/** How a task ended, in a sentence or two. */
export function outcome(task) {
  const training = task.kind === "train";
  const what = training ? "Training" : "Switching";
  if (task.error) return `${what} failed. ${new ApiError(task.error).message}`;
  if (task.verdict) return task.verdict;
  return training
    ? `Model ${task.model} is trained. Searches use it once you activate it.`
    : `Model ${task.model} now answers every search.`;
}
