"""The shape of every JSON answer, for the service, the OpenAPI document and the client alike.

Answers are plain dictionaries. A class's name and docstring appear in the OpenAPI document, so the
names are public. docs/api.md explains the fields.
"""

from typing import Annotated, Any, Literal, NotRequired

from typing_extensions import TypedDict  # Before Python 3.12, pydantic cannot read typing's.

MISSING = "MISSING.txt"  # In a zip of originals, it says which are not there, and why.


class _Schema:
    """Adds keywords to a field's JSON Schema without importing pydantic into the client."""

    def __init__(self, **keywords: Any) -> None:
        self._keywords = keywords

    def __get_pydantic_json_schema__(self, field: Any, handler: Any) -> dict[str, Any]:
        return handler(field) | self._keywords


def _about(description: str, **keywords: Any) -> _Schema:
    return _Schema(description=description, **keywords)


class Error(TypedDict):
    """What went wrong. Programs should go by `code`, since `message` may be reworded."""

    code: str
    message: str


class ErrorAnswer(TypedDict):
    """The body of every response whose status is 400 or more."""

    error: Error


class _Card(TypedDict):
    id: str
    tags: list[str]
    labels: list[str]
    metadata: dict[str, Any]
    caption: str | None
    has_thumbnail: bool


class Hit(_Card):
    """An item that a search found, with how well it matches."""

    distance: Annotated[int, _about("The number of bits in which the codes differ.")]
    score: Annotated[float, _about("Higher is better.")]
    match: Annotated[bool, _about("Whether it is what was asked for, and not merely near.")]
    matched: Annotated[list[str], _about("The query's wanted words that the item carries.")]
    at: NotRequired[Annotated[float, _about("The second of a video that fits the query best.")]]
    copies: NotRequired[Annotated[int, _about("How many copies of it this hit stands for too.")]]


class Understood(TypedDict):
    """What was read from a query's text, other than words."""

    taken: NotRequired[Annotated[dict[str, str], _about("A range of dates, as a filter takes it.")]]


_OTHER_WORDS = _about("If a date was understood, the text without it.")
_MATCH_COUNT = _about("The matches on all pages: exact up to 1,000, and an estimate beyond.")
_FACETS = _about("For each key that was asked for, the number of matches with each value.")


class QueryResult(TypedDict):
    """What one query found, best first, and how its words were read."""

    hits: list[Hit]
    match_count: Annotated[int, _MATCH_COUNT]
    understood: Understood
    other_words: NotRequired[Annotated[str, _OTHER_WORDS]]
    facets: NotRequired[Annotated[dict[str, dict[str, int]], _FACETS]]
    unknown_tags: list[str]
    suggestions: Annotated[dict[str, list[str]], _about("Near spellings of unknown tags.")]
    read_as: Annotated[dict[str, list[str]], _about("The known words that stood in for others.")]


class UntimedHits(QueryResult):
    """A search's answer as the service layer gives it, before the API adds `took_ms`."""

    model: str


class Hits(UntimedHits):
    """What one search found, best first, how its words were read, and how long it took."""

    took_ms: float


class BatchResult(TypedDict):
    """One query's hits. A query that failed has an `error`, and no hits."""

    hits: list[Hit]
    match_count: NotRequired[Annotated[int, _MATCH_COUNT]]
    understood: NotRequired[Understood]
    other_words: NotRequired[Annotated[str, _OTHER_WORDS]]
    facets: NotRequired[Annotated[dict[str, dict[str, int]], _FACETS]]
    unknown_tags: NotRequired[Annotated[list[str], _Schema(default=[])]]
    suggestions: NotRequired[Annotated[dict[str, list[str]], _Schema(default={})]]
    read_as: NotRequired[Annotated[dict[str, list[str]], _Schema(default={})]]
    error: NotRequired[Error]


class UntimedBatchHits(TypedDict):
    """A batch's answer as the service layer gives it, before the API adds `took_ms`."""

    results: list[BatchResult]
    model: str


class BatchHits(UntimedBatchHits):
    """A result for each query of a batch, in order, and how long the batch took."""

    took_ms: float


class Code(TypedDict):
    """An input's binary code. It can be compared only with codes of the same model."""

    code: Annotated[str, _about("In hexadecimal.")]
    unknown_tags: list[str]
    model: str


class ScoredLabel(TypedDict):
    """A predicted label. A higher score means that it is more likely."""

    label: str
    score: float


class ScoredTag(TypedDict):
    """A suggested tag, with a score from 0 to 1."""

    tag: str
    score: float


class Annotation(TypedDict):
    """An input's likely labels and tags, the likeliest first."""

    labels: list[ScoredLabel]
    tags: list[ScoredTag]
    unknown_tags: list[str]
    model: str


class CountedTag(TypedDict):
    """A tag, and how many items have it in the collection or else in the training data."""

    tag: str
    count: int


class Completions(TypedDict):
    """The tags that start with a prefix, the most used first."""

    tags: list[CountedTag]
    near: Annotated[list[str], _about("Near spellings, where nothing has the prefix.")]


class Failure(Error):
    """Why one item of a request failed. Positions count from 0."""

    position: int
    id: str | None


class Indexed(TypedDict):
    """How many items were stored, and which ones failed."""

    indexed: int
    failed: list[Failure]
    replaced: NotRequired[
        Annotated[list[str], _about("With `keep_edits`: ids that had another picture.", default=[])]
    ]
    twins: NotRequired[
        Annotated[dict[str, str], _about("With `keep_originals`: the items that had the pictures.")]
    ]


class Deleted(TypedDict):
    """How many items were deleted. Unknown ids do not count."""

    deleted: int


class Duplicates(TypedDict):
    """Groups of copies of one picture, by id. The best copy of each comes first."""

    groups: list[list[str]]


class Count(TypedDict):
    """How many items a filter keeps."""

    count: int


class Tagged(TypedDict):
    """The outcome of tagging or updating many items."""

    changed: Annotated[list[str], _about("The ids of the items that are now different.")]
    failed: list[Failure]


class Summary(_Card):
    """An item as lists show it, with the names of its modalities but not their inputs."""

    modalities: list[str]


class Page(TypedDict):
    """A part of the list of items. `next_cursor` is null on the last page."""

    items: list[Summary]
    next_cursor: str | None
    damaged: NotRequired[Annotated[list[str], _about("The ids of any that cannot be read.")]]


class TrashedItem(Summary):
    """An item in the trash, with the time when it was put there."""

    trashed: str


class Trash(TypedDict):
    """A part of the trash, which holds `total` items. `next_cursor` is null on the last page."""

    items: list[TrashedItem]
    total: int
    next_cursor: str | None


class Restored(TypedDict):
    """The ids of the items that are back from the trash, and which ones failed."""

    restored: list[str]
    failed: list[Failure]


class Candidate(Summary):
    """An item with the labels that the model predicts for it, the likeliest first."""

    predicted_labels: list[ScoredLabel]


class Located(TypedDict, total=False):
    """Where an item's file is. A read-only key or a collection's own is not told."""

    path: Annotated[str, _about("The absolute path, with U+FFFD for bytes that are not UTF-8.")]
    path_uri: Annotated[str, _about("The exact path as a `file:` URI, if it has such bytes.")]


class StoredItem(Candidate, Located):
    """An item in full, with each input under its modality's name, such as `image` or `text`.

    If a modality is named like one of the other fields, its input is in `nested_inputs` instead.
    """

    has_original: NotRequired[
        Annotated[bool, _about("Whether its file can be fetched.", default=False)]
    ]
    code: str
    model: str
    ocr: NotRequired[Annotated[str, _about("The text in its picture, once that was read.")]]
    nested_inputs: NotRequired[dict[str, dict[str, Any]]]
    image: NotRequired[dict[str, Any]]
    text: NotRequired[dict[str, Any]]


class Review(TypedDict):
    """The items most worth labelling next, and how many have no label in all."""

    items: list[Candidate]
    unlabelled: int
    model: str


class Stats(TypedDict):
    """The collection's counts, in all and by modality and label, and its active model."""

    items: int
    modalities: dict[str, int]
    model: str
    bits: int
    inputs: Annotated[dict[str, list[str]], _about("The kinds of input that each modality takes.")]
    labelled: int
    labels: dict[str, int]
    writable: Annotated[bool, _about("Whether the caller's key may make changes.")]


class ModelSummary(TypedDict):
    """A stored model. One that cannot be read has `error` in place of the other optional fields."""

    version: str
    active: bool
    was_active: NotRequired[Annotated[bool, _about("Whether another model has replaced it.")]]
    created: NotRequired[str]
    settings: NotRequired[dict[str, Any]]
    trained_on: NotRequired[dict[str, int]]
    quality: NotRequired[
        Annotated[
            dict[str, Any] | None,
            _about("Estimated `map` beside `chance`, and the same for `classes` and `words`."),
        ]
    ]
    modalities: NotRequired[dict[str, str]]
    classes: NotRequired[list[str]]
    error: NotRequired[Annotated[str, _about("Why the model cannot be read.")]]


class Comparison(TypedDict):
    """How well models found the same held-out photos by their tags and labels."""

    photos: Annotated[int, _about("0 if too few have a tag or a label.")]
    scores: Annotated[dict[str, float], _about("The MAP of each model that took part, by version.")]
    chance: float
    noise: Annotated[
        float, _about("How far luck may put the new model behind the one then active.")
    ]


class Models(TypedDict):
    """Every stored model, oldest first, and the version of the active one."""

    models: list[ModelSummary]
    active: str | None
    previous: NotRequired[Annotated[str | None, _about("The model that was active last.")]]
    held: NotRequired[Annotated[bool, _about("Whether automatic training is paused.")]]
    comparison: NotRequired[Annotated[Comparison | None, _about("From the last retraining.")]]


class Task(TypedDict):
    """A training or an activation, which runs in the background."""

    id: str
    kind: Literal["train", "activate"]
    status: Literal["queued", "running", "succeeded", "failed"]
    stage: str
    progress: Annotated[float, _Schema(minimum=0, maximum=1)]
    error: Error | None
    model: Annotated[str | None, _about("The version that it made, or that it activates.")]
    created: str
    automatic: NotRequired[Annotated[bool, _about("Whether the service started it by itself.")]]
    verdict: NotRequired[
        Annotated[str | None, _about("Whether an automatic training's model was activated.")]
    ]


class Library(TypedDict):
    """How far the service is with reading the folder that it follows."""

    following: bool
    folder: NotRequired[Annotated[str | None, _about("The folder that it follows.")]]
    data: NotRequired[Annotated[str, _about("Where the items and their edits are kept.")]]
    stage: Annotated[str, _about("Empty while there is nothing to do.")]
    done: int
    total: int
    features: str | None
    error: Annotated[str | None, _about("Why the folder cannot be synced just now.")]
    notice: NotRequired[Annotated[str | None, _about("Why simpler features stand in.")]]
    failed: Annotated[int, _about("Files that cannot be read.")]
    problems: list[str]
    notes: NotRequired[Annotated[list[str], _about("What was guessed, or left out on purpose.")]]


class Tasks(TypedDict):
    """The recent tasks, oldest first."""

    tasks: list[Task]


class Collection(TypedDict):
    """A collection. If it started empty, it also has the fields that created it."""

    name: str
    items: int
    image_features: NotRequired[str]
    dimensions: NotRequired[dict[str, int]]
    same_space: NotRequired[bool]
    error: NotRequired[Annotated[str, _about("Why it cannot be read just now.")]]


class Collections(TypedDict):
    """The collections that the caller's key opens."""

    collections: list[Collection]


class Key(TypedDict):
    """A key of one collection, known by its id."""

    id: str
    read_only: bool
    created: str


class NewKey(Key):
    """A key as it is shown once, when it is made."""

    key: str
    warning: NotRequired[Annotated[str, _about("If the service lets in callers without a key.")]]


class Keys(TypedDict):
    """A collection's keys, oldest first."""

    keys: list[Key]


class Status(TypedDict):
    """The answer of a health or readiness probe that passed."""

    status: str
