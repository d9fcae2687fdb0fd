"""The shapes of requests. Those of answers are in `ssmh.answers`.

These models validate options. Inputs and items are only described by them, because `item_json`
reads those faster. A class's name and docstring appear in the OpenAPI document.
"""

import sys
from contextlib import suppress
from dataclasses import fields
from typing import Annotated, Any, ClassVar, Literal

import orjson
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_core import PydanticKnownError

from ssmh.features import FeatureOptions
from ssmh.models import TrainOptions

_CLEARABLE = {
    each.name for each in fields(TrainOptions) + fields(FeatureOptions) if each.default is None
}


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise PydanticKnownError("float_type")
    return value


def _listed(keys: Any) -> Any:
    """A query string or a form gives a list as JSON text, or just one key."""
    if isinstance(keys, list) and len(keys) == 1 and isinstance(keys[0], str):
        [keys] = keys
    if isinstance(keys, str):
        with suppress(ValueError):
            if isinstance(listed := orjson.loads(keys), list):
                return listed
        return [keys]
    return keys


# This keeps `false` from being read as 0. Strict validation would do that too, but would also
# refuse the numbers of a query string, which are text.
_NUMBER = BeforeValidator(_no_truth_value)
_Count = Annotated[int, Field(ge=0, le=1 << 30), _NUMBER]
_Keys = Annotated[list[str], BeforeValidator(_listed)]
_ImageFeatures = Literal[
    "colour-gist", "gist", "dinov2", "dinov2-int8", "clip", "siglip", "siglip2"
]


class Body(BaseModel):
    """The fields of a request, beside which any other is refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    max_bytes: ClassVar[int] = sys.maxsize  # SSMH_MAX_BODY_BYTES holds too.
    may_be_empty: ClassVar[bool] = False


class Input(Body):
    """One of `features`, `base64`, or words: `tags`, `text` or both."""

    features: list[float] | str | None = Field(
        None,
        description="The model's number of values: a list, or little-endian float32 in base64.",
    )
    tags: list[str] | dict[str, float] | None = Field(
        None, description="Tags, or tags with weights. A negative weight makes a tag unwanted."
    )
    text: str | list[str] | None = Field(None, description="A sentence, or several captions.")
    base64: str | None = Field(None, description="A picture, bare or as a data URL.")
    origin: str | None = Field(None, description="Beside `features`: the extractor that made them.")
    thumbnail: str | None = Field(None, description="Beside `features`: a small JPEG, in base64.")
    frames: list[dict[str, Any]] | None = Field(
        None, description="Beside `features`: a video's further frames, each `at` with `features`."
    )


class _Paging(Body):
    k: Annotated[int, Field(ge=1, le=1 << 30), _NUMBER] = Field(10, description="How many hits.")
    offset: _Count = Field(0, description="How many hits to skip.")
    target: str | None = Field(None, description="The modality to search; by default the other.")
    rescore: bool = Field(True, description="Order the nearest codes by their embeddings.")
    exact: bool = Field(False, description="Score every item, however many there are.")
    max_distance: _Count | None = Field(None, description="In differing bits.")
    carried: Literal["first", "only", "skip"] = Field(
        "first", description="Items that carry the query's words come first, alone, or not at all."
    )
    only_matches: bool = Field(False, description="Leave out the hits that are no matches.")
    order: Literal["score", "newest", "oldest"] = Field(
        "score", description="By date, only the matches are given."
    )
    literal: bool = Field(False, description="Read no dates from the text.")
    metric: Literal["learned", "cosine"] = Field(
        "learned", description="`cosine` ranks by the plain features, with nothing learned."
    )
    facets: _Keys | None = Field(None, description="Count the matches by the values of these keys.")
    group_by: str | None = Field(None, description="Give only the best hit for each of its values.")
    copies: bool = Field(False, description="Give every copy of a picture as a hit of its own.")


_FILTER = (
    "Maps metadata keys, `labels` or `tags` to a value, a list, a range or `exists`; all must "
    "hold. `$not`, `$or` and `$and` take filters, and `$ids` a list."
)


class Options(_Paging):
    """A search's options, as a JSON body gives them."""

    filter: dict[str, Any] | None = Field(None, description=_FILTER)


class QueryOptions(_Paging):
    """A search's options, as a query string gives them."""

    filter: str | None = Field(None, description=f"A JSON object. {_FILTER}")


class SearchBody(Options, Input):
    """One input to search with, and the search's options."""


class Example(BaseModel):
    """A stored item by its `id`, or an input under the name of its modality."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Input]

    id: str | None = None


class CombinedBody(Options):
    """Examples and words to search with together, and the search's options."""

    like: list[Example] = Field([], description="Hits should resemble these.")
    unlike: list[Example] = Field([], description="Hits should not resemble these.")
    text: str = Field("", description="What hits should show, as in a search by text.")


class BatchBody(Options):
    """Many inputs to search with, and the options that hold for all of them."""

    queries: list[Input]


class AnnotateOptions(Body):
    """How much to say about an input."""

    k: Annotated[int, Field(ge=1, le=1000), _NUMBER] = Field(
        10, description="How many labels, and how many tags."
    )


class AnnotateBody(AnnotateOptions, Input):
    """One input, and how many labels and tags to suggest for it."""


class NoOptions(Body):
    """The options of a route that takes none, so that any is refused."""


class NewItem(BaseModel):
    """An item to store. Every other key names a modality, and holds its input."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Input]

    id: str
    labels: list[str] | None = None
    metadata: dict[str, Any] | None = None


class NewItems(Body):
    """Items to store. Each replaces any earlier item that has its id."""

    items: list[NewItem]


class Patch(Body):
    """Each field that is given replaces the stored one whole; null clears it."""

    labels: list[str] | None = None
    metadata: dict[str, Any] | None = None
    tags: list[str] | dict[str, float] | None = Field(None, description="Captions stay.")


class Tagging(Body):
    """The tags to add to these items, and the tags to remove from them."""

    ids: list[str]
    add: list[str] = []
    remove: list[str] = []


class Update(Body):
    """The changes to one item. What is left out, or null, stays as it is."""

    id: str
    metadata: dict[str, Any] | None = Field(None, description="A JSON merge patch: null removes.")
    add_labels: list[str] | None = None
    remove_labels: list[str] | None = None
    text: Input | str | None = Field(None, description="New tags, captions or features.")


class Updates(Body):
    """Changes to stored items, each of which is made whole or not at all."""

    items: list[Update]


class Counting(Body):
    """The items to count, which are all of them if there is no `filter`."""

    may_be_empty = True
    filter: dict[str, Any] | None = Field(None, description=_FILTER)


class Deleting(Body):
    """The items to delete. Give either `ids` or `filter`."""

    ids: list[str] | None = None
    filter: dict[str, Any] | None = Field(None, description=_FILTER)
    trash: bool = Field(False, description="Keep them in the trash, to be restored.")


class Restoring(Body):
    """The items to bring back from the trash."""

    ids: list[str]


class Downloading(Body):
    """The items whose originals to put in a zip."""

    ids: list[str]


class Renaming(Body):
    """A tag, and what it becomes on every item."""

    old: str = Field(alias="from")
    to: str | None = Field(description="Null removes the tag.")


class NewCollection(Body):
    """What a collection takes: pictures for a network, or else the caller's own vectors."""

    max_bytes = 16 << 10
    image_features: _ImageFeatures | None = None
    dimensions: dict[str, Annotated[int, _NUMBER]] | None = Field(
        None, description="The number of values for each modality."
    )
    same_space: bool = Field(False, description="One network made them all, so they compare.")


class KeyOptions(Body):
    """What a new key may do in its collection."""

    max_bytes, may_be_empty = 16 << 10, True
    read_only: bool = False


class Training(Body):
    """Settings for a new model. What is left out stays as in the active model.

    Null clears `tag_weight` or `tag_pca`. For any other setting, it is like leaving it out.
    """

    max_bytes = 64 << 10
    bits: Annotated[int, Field(ge=8, le=1024, multiple_of=8)] | None = None
    solver: Literal["closed-form", "paper"] | None = None
    tag_weight: Annotated[float, Field(ge=0, le=1000), _NUMBER] | None = None
    seed: Annotated[int, Field(ge=0, lt=1 << 32), _NUMBER] | None = None
    image_features: _ImageFeatures | None = None
    text_features: Literal["tags", "minilm", "multilingual"] | None = None
    min_tag_count: Annotated[int, Field(ge=1, lt=1 << 32), _NUMBER] | None = None
    tag_pca: Annotated[int, Field(ge=1, lt=1 << 16), _NUMBER] | None = None

    def changes(self) -> dict[str, Any]:
        """The settings that the request changes, with None for those that it clears."""
        sent = self.model_dump(exclude_unset=True)
        return {key: value for key, value in sent.items() if value is not None or key in _CLEARABLE}
