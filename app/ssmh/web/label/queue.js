// The labelling queue. The service suggests the same items until they have labels, so skips are
// remembered here.

import { api, itemPath } from "../shared/api.js";
import { changeLabels } from "../shared/edits.js";
import { recall, remember } from "../shared/storage.js";

const PAGE = 24;
const LOW = 8;
const MAX_K = 1000;

export class Queue {
  /** The first is the one to label now. */
  items = [];
  /** `{ item, labels, added }`, oldest first. A skip has no labels. `added` were new to it. */
  history = [];
  /** The labels that queued items came with. They are no classes, or those would not be queued. */
  albums = new Set();
  /** How many items still need a class. */
  left = 0;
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
      const had = (await api(itemPath(item.id))).labels; // Undo leaves what another tab gave.
      await changeLabels(item.id, { add: labels });
      this.history.push({ item, labels, added: labels.filter((label) => !had.includes(label)) });
    } catch (error) {
      if (error.code === "unknown_item") this.#drop(item);
      throw error;
    }
    this.left--;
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
    const { item, labels, added } = this.history.at(-1);
    try {
      if (labels.length) {
        await changeLabels(item.id, { remove: added });
        this.left++;
      }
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
    // An item that was given only an album's name is suggested again.
    const filed = this.history
      .filter(({ labels }) => labels.length && labels.every((label) => this.albums.has(label)))
      .map(({ item }) => item.id);
    const k = Math.min(MAX_K, PAGE + queued.length + filed.length + this.skipped.size);
    const { items, unlabelled } = await api("review", { query: { k } });
    const seen = new Set([...queued, ...ids(), ...filed, ...this.skipped]);
    this.items.push(...items.filter((item) => !seen.has(item.id)));
    for (const label of items.flatMap((item) => item.labels)) this.albums.add(label);
    this.left = unlabelled;
  }

  #drop({ id }) {
    this.items = this.items.filter((item) => item.id !== id);
  }

  #keepSkips() {
    remember("skipped", [...this.skipped]);
  }
}
