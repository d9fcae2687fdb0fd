"""How one model's embeddings are compared. It is settled once, when the model is loaded.

The *content* is the part of an embedding that stands for all of an input's words together. The
weights here were chosen on validation splits of Corel5k, Flickr8k and the demo collection.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from ssmh.hashing.solution import EmbeddingLayout
from ssmh.models import Model
from ssmh.models.screening import Screening

KEYWORD_CONTENT, SENTENCE_CONTENT = 0.25, 2.0
"""The weight of the content, where the single words' weights add up to 1."""
EMBEDDED_CONTENT = 0.05
"""A sentence encoder blurs similar words in the content, which so weighs less for a keyword."""
WHOLE_EMBEDDING = 4.0  # The weight of the embedding, for a model that has no directions for words.
LONE_MARK_SKILL, MAX_LEARNED = 0.5, 0.5
"""The skill from which an item's only label or tag counts in a likeness, and the most weight."""
FORETOLD_CLASSES = 10.0  # The weight of the classes for each unit of skill, if few items have one.

Weights = dict[int, float]
"""By the number of an embedding's part."""


class Likeness(NamedTuple):
    """The weight of each part's cosine between two pictures, and the part of their appearance."""

    cosines: Weights
    picture: int


@dataclass(frozen=True)
class Profile:
    """Which parts of an embedding count for each kind of query, and how much."""

    one_space: list[str]  # The modalities whose features compare with each other's.
    unlearned: list[str] = field(default_factory=list)  # Those with nothing but their cosine.
    likeness: dict[str, Likeness] = field(default_factory=dict)  # By the picture modality.
    dots: Weights = field(default_factory=dict)  # For any query of words.
    keyword_cosines: Weights = field(default_factory=dict)
    sentence_cosines: Weights = field(default_factory=dict)
    class_part: int | None = None
    trusts_directions: bool = False  # Whether they give a better code than the query's own words.

    @classmethod
    def of(cls, model: Model) -> "Profile":
        """Settle a model's profile."""
        layout = model.directions.layout
        one_space = model.unworded if model.options.same_space else []
        if layout is None:
            return cls(one_space, dots={0: WHOLE_EMBEDDING})
        if model.is_cosine:
            return cls(one_space, unlearned=model.unworded)
        keyword = EMBEDDED_CONTENT if model.has_encoder else KEYWORD_CONTENT
        # A picture-and-text model knows far more than a few tags do.
        sentence = KEYWORD_CONTENT if model.text_side else SENTENCE_CONTENT
        labelled = model.trained_on["labelled"] / max(model.trained_on["items"], 1)
        learned = _learned_weights(layout, model.screening or Screening(), labelled)
        return cls(
            one_space,
            likeness={
                name: Likeness(_numbered(layout, (own, 1.0), *learned), layout.parts.index(own))
                for name, own in layout.appearance.items()
            },
            keyword_cosines=_numbered(layout, (layout.content, keyword)),
            sentence_cosines=_numbered(layout, (layout.content, sentence)),
            class_part=next(iter(_numbered(layout, (layout.classes, 1.0))), None),
            trusts_directions=bool(model.text_side),
        )


def _learned_weights(
    layout: EmbeddingLayout, found: Screening, labelled: float
) -> list[tuple[slice, float]]:
    # An unlabelled item's classes are all predicted, so they hold nothing that its inputs do not.
    foretold = FORETOLD_CLASSES * found.class_skill * (1 - labelled) ** 2
    classes = max(_weight(found.class_skill, 1), min(foretold, MAX_LEARNED))
    words = _weight(found.word_skill, found.words_per_item)
    return [(layout.classes, classes), (layout.content, words), (layout.words, words)]


def _weight(skill: float, marks: float) -> float:
    """A learned part's weight in a likeness, beside the appearance's 1, by its held-out skill.

    The part also holds what an item's own marks say and its picture does not. Over several marks
    that averages out. With one, such as a trip's name, it would draw all of the trip's photos.
    """
    least = LONE_MARK_SKILL / marks**2
    return min(marks * max(skill - least, 0) / (1 - least), MAX_LEARNED)


def _numbered(layout: EmbeddingLayout, *weights: tuple[slice, float]) -> Weights:
    parts = layout.parts
    return {parts.index(part): weight for part, weight in weights if weight and part in parts}
