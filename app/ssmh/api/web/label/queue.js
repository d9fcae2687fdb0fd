// The labelling queue. The service suggests the same items until they have labels, so skips are
// remembered here.

import { api, setLabels } from "../shared/api.js";
import { recall, remember } from "../shared/storage.js";

const PAGE = 24;
const LOW = 8;
const MAX_K = 1000;

export class Queue {
  /** The first is the one to label now. */
  items = [];
  /** `{ item, labels }`, oldest first. A skip has no labels. */
  history = [];
  skipped = new Set(recall("skipped") ?? []);
  #fetching = null;

  /** Start again from what the service suggests now. */
  async restart() {
    await this.#fetching?.catch(() => {});
    this.items = [];
    await this.#fetch();
  }

  /** Waits only if nothing is left. Otherwise the next page is fetched in the background. */
  async replenish() {
    if (!this.items.length) await this.restart();
    else if (this.items.length <= LOW) this.#fetch().catch(() => {});
  }

  async accept(labels) {
    const [item] = this.items;
    try {
      await setLabels(item.id, labels);
    } catch (error) {
      if (error.code === "unknown_item") this.#drop(item);
      throw error;
    }
    this.history.push({ item, labels });
    this.#drop(item);
  }

  skip() {
    const item = this.items.shift();
    this.history.push({ item, labels: [] });
    this.skipped.add(item.id);
    this.#keepSkips();
  }

  /** Take back the last step, and return the labels that it gave. */
  async undo() {
    const { item, labels } = this.history.at(-1);
    try {
      if (labels.length) await setLabels(item.id, []);
    } catch (error) {
      if (error.code === "unknown_item") this.history.pop();
      throw error;
    }
    this.history.pop();
    this.skipped.delete(item.id);
    this.#keepSkips();
    this.#drop(item);
    this.items.unshift(item);
    return labels;
  }

  forgetSkips() {
    this.skipped.clear();
    this.#keepSkips();
  }

  #fetch() {
    this.#fetching ??= this.#append().finally(() => (this.#fetching = null));
    return this.#fetching;
  }

  async #append() {
    const ids = () => this.items.map((item) => item.id);
    const queued = ids(); // Some will have labels by the time the answer comes.
    const k = Math.min(MAX_K, PAGE + queued.length + this.skipped.size);
    const { items } = await api("review", { query: { k } });
    const seen = new Set([...queued, ...ids(), ...this.skipped]);
    this.items.push(...items.filter((item) => !seen.has(item.id)));
  }

  #drop({ id }) {
    this.items = this.items.filter((item) => item.id !== id);
  }

  #keepSkips() {
    remember("skipped", [...this.skipped]);
  }
}
