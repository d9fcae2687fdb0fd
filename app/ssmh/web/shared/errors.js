// Errors in the page's own words. The service writes its messages for programmers.

const NEEDS_KEY = "The collection needs a key.";
const WORDING = {
  unreachable: "The service does not answer. Check that it is running.",
  missing_key: NEEDS_KEY,
  wrong_key: NEEDS_KEY,
  read_only_key: "Your key cannot make changes.",
  unknown_item: "It is no longer there. Its file was renamed or moved, or it was deleted.",
  unknown_collection: "The collection is no longer there.",
  id_taken: "The same item is in the collection again. Delete that one first.",
  unknown_model: "That model is no longer there.",
  unknown_modality: "The model cannot match on that. Choose something else under “Match on”.",
  unknown_route: "This page is out of date. Reload it.",
  empty_query: "There is nothing to search by.",
  no_known_tags: "The collection knows none of its words.",
  empty_item: "The item has nothing but its tags. Leave it one, or delete it.",
  invalid_filter: "It has a condition that cannot be read.",
  invalid_json: "It has a part that cannot be read.",
  invalid_cursor: "The list has changed. Reload the page.",
  too_many_results: "That is too far down the results. Narrow the search.",
  body_too_large: "It is too large for the service. Shrink it, or raise SSMH_MAX_BODY_BYTES.",
  no_items: "There is nothing to learn from yet. Add some pictures first.",
  too_busy: "The service is busy. Try again in a moment.",
  too_many_tasks: "Too many trainings are waiting. Try again when one has finished.",
};

/** Made from an error of the service, wherever that was: an answer, a failed item or a task. */
export class ApiError extends Error {
  constructor({ code, message }) {
    super(WORDING[code] ?? message);
    this.code = code;
  }
}
