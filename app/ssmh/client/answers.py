"""What the service answers: plain dictionaries, typed. docs/api.md explains the fields."""

from typing import Any, Literal, NotRequired, TypedDict


class Error(TypedDict):
    code: str
    message: str


class _Card(TypedDict):
    id: str
    tags: list[str]
    labels: list[str]
    metadata: dict[str, Any]
    caption: str | None
    has_thumbnail: bool


class Hit(_Card):
    distance: int
    score: float
    matched: list[str]


class Hits(TypedDict):
    hits: list[Hit]
    unknown_tags: list[str]
    suggestions: dict[str, list[str]]
    read_as: dict[str, list[str]]
    model: str
    took_ms: float


class BatchResult(TypedDict):
    hits: list[Hit]
    unknown_tags: NotRequired[list[str]]
    suggestions: NotRequired[dict[str, list[str]]]
    read_as: NotRequired[dict[str, list[str]]]
    error: NotRequired[Error]


class BatchHits(TypedDict):
    results: list[BatchResult]
    model: str
    took_ms: float


class Code(TypedDict):
    code: str
    unknown_tags: list[str]
    model: str


class ScoredLabel(TypedDict):
    label: str
    score: float


class ScoredTag(TypedDict):
    tag: str
    score: float


class Annotation(TypedDict):
    labels: list[ScoredLabel]
    tags: list[ScoredTag]
    unknown_tags: list[str]
    model: str


class CountedTag(TypedDict):
    tag: str
    count: int


class Completions(TypedDict):
    tags: list[CountedTag]
    near: list[str]


class Failure(Error):
    position: int
    id: str | None


class Indexed(TypedDict):
    indexed: int
    failed: list[Failure]
    replaced: NotRequired[list[str]]


class Deleted(TypedDict):
    deleted: int


class Tagged(TypedDict):
    changed: list[str]
    failed: list[Failure]


class Summary(_Card):
    modalities: list[str]


class Page(TypedDict):
    items: list[Summary]
    next_cursor: str | None


class Candidate(Summary):
    predicted_labels: list[ScoredLabel]


class StoredItem(Candidate):
    """Each stored input is under its modality's name; these two are the usual ones."""

    has_original: NotRequired[bool]
    code: str
    model: str
    nested_inputs: NotRequired[dict[str, dict[str, Any]]]
    image: NotRequired[dict[str, Any]]
    text: NotRequired[dict[str, Any]]


class Review(TypedDict):
    items: list[Candidate]
    unlabelled: int
    model: str


class Stats(TypedDict):
    items: int
    modalities: dict[str, int]
    model: str
    bits: int
    inputs: dict[str, list[str]]
    labelled: int
    labels: dict[str, int]
    writable: bool


class ModelSummary(TypedDict):
    """A model that cannot be read has `error` in place of the other optional fields."""

    version: str
    active: bool
    created: NotRequired[str]
    settings: NotRequired[dict[str, Any]]
    trained_on: NotRequired[dict[str, int]]
    quality: NotRequired[dict[str, Any] | None]
    modalities: NotRequired[dict[str, str]]
    classes: NotRequired[list[str]]
    error: NotRequired[str]


class Models(TypedDict):
    models: list[ModelSummary]
    active: str | None


class Task(TypedDict):
    id: str
    kind: Literal["train", "activate"]
    status: Literal["queued", "running", "succeeded", "failed"]
    stage: str
    progress: float
    error: Error | None
    model: str | None
    created: str
    verdict: NotRequired[str | None]


class Library(TypedDict):
    following: bool
    stage: str
    done: int
    total: int
    features: str | None
    error: str | None
    failed: int
    problems: list[str]


class Tasks(TypedDict):
    tasks: list[Task]


class Status(TypedDict):
    status: str
