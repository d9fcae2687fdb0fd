"""A model: the whole way from a raw input to a code."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats, Mask
from ssmh.datasets import label_matrix
from ssmh.errors import NotFound, SSMHError, brief
from ssmh.features import FeatureOptions, Featurizer, Matrix
from ssmh.features.words.carried import word_key
from ssmh.features.words.encoders import TextEncoder
from ssmh.hashing import Hasher
from ssmh.hashing.arrays import present
from ssmh.hashing.cosine import CosineEncoder
from ssmh.items import TEXT, WORDS, Form, Input, Item, Worded
from ssmh.models.directions import CosineDirections, Directions
from ssmh.models.featurizing import view_of
from ssmh.models.lexicon import Lexicon
from ssmh.models.screening import Screening
from ssmh.models.seen import Seen
from ssmh.progress import Progress, silent


@dataclass(frozen=True)
class TrainOptions:
    """The choices that a user makes for a training. A model records them."""

    bits: int = 128
    solver: str = "closed-form"
    tag_weight: float | None = None  # None is the solver's default.
    seed: int = 0
    features: FeatureOptions = field(default_factory=FeatureOptions)
    from_cosine: bool = False  # Whether its collection started empty, and so retrains by itself.
    same_space: bool = False  # Whether one network made the vectors of all modalities.

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "TrainOptions":
        """Undo `to_json`."""
        return cls(**{**fields, "features": FeatureOptions(**fields["features"])})

    def to_json(self) -> dict[str, Any]:
        """The options as models and tasks store them. These keys are part of the format."""
        return {
            "bits": self.bits,
            "solver": self.solver,
            "tag_weight": self.tag_weight,
            "seed": self.seed,
            "features": {
                "image_features": self.features.image_features,
                "text_features": self.features.text_features,
                "min_tag_count": self.features.min_tag_count,
                "tag_pca": self.features.tag_pca,
            },
        } | ({"from_cosine": True, "same_space": self.same_space} if self.from_cosine else {})

    def hasher(self) -> Hasher:
        """An unfitted hasher with these options."""
        hasher = Hasher(self.bits, solver=self.solver, random_state=self.seed)
        if self.tag_weight is not None:
            hasher.tag_weight = self.tag_weight
        return hasher


@dataclass(frozen=True, eq=False)
class Model:
    """A trained model: a featurizer for each modality, the hasher, and the words that it knows."""

    version: str
    created: str
    options: TrainOptions
    trained_on: dict[str, int]  # "items" and "labelled".
    classes: list[str]
    featurizers: dict[str, Featurizer]
    hasher: Hasher
    lexicon: Lexicon = field(default_factory=Lexicon)
    screening: Screening | None = None  # Formats 1 and 2 have neither of these.
    everyday: Floats | None = None  # The everyday words' vectors, from its text side.
    seen: Seen | None = None  # Older models have no such record.

    @property
    def is_cosine(self) -> bool:
        """Whether it has learned nothing, and ranks by the plain cosine."""
        return isinstance(self.hasher.encoder_, CosineEncoder)

    @cached_property
    def width(self) -> int:
        """The number of values in an embedding."""
        return int(self.represent([Item("", {})])[1].shape[1])

    @cached_property
    def directions(self) -> Directions:
        """Its words and classes, as directions among the embeddings."""
        if isinstance(self.hasher.encoder_, CosineEncoder):
            return CosineDirections(self.hasher, self.hasher.encoder_)
        classified = self.screening.classified if self.screening else self.trained_on["labelled"]
        return Directions(self.hasher, self.lexicon, self.classes, classified)

    @cached_property
    def text_side(self) -> TextEncoder | None:
        """The encoder that places any text among the picture features, if the model can use one."""
        paired = self.directions.paired
        return self.featurizers[paired].text_side if paired else None

    @cached_property
    def has_encoder(self) -> bool:
        """Whether its words go through a sentence encoder."""
        return any(each.reads_meaning for each in self.featurizers.values())

    @cached_property
    def parts(self) -> tuple[slice, ...]:
        """The slices that an embedding is made of. Each is stored at a scale of its own."""
        layout = self.directions.layout
        return tuple(layout.parts) if layout else (slice(0, self.width),)

    @cached_property
    def pictures(self) -> str:
        """The name of the picture modality: the first one that is not made of words."""
        return next(iter(self.unworded or self.featurizers))

    @cached_property
    def unworded(self) -> list[str]:
        """The names of the modalities that take features or pictures, and no words."""
        return [name for name, each in self.featurizers.items() if each.vocabulary is None]

    @cached_property
    def worded(self) -> str | None:
        """The name of the modality that tags are kept under: the first one that takes any."""
        return next((name for name in self.featurizers if name not in self.unworded), None)

    @cached_property
    def labels(self) -> frozenset[str]:
        """The labels that training saw: its classes, and those that it could not predict."""
        return frozenset([*self.classes, *(self.screening.labels if self.screening else ())])

    @cached_property
    def spellings(self) -> dict[str, str]:
        """Every word and class that it was trained on, by key, as it is most often written."""
        usual = {word_key(name): name for name in (*self.classes, *self.lexicon.spellings)}
        for featurizer in self.featurizers.values():
            if words := featurizer.vocabulary:
                for column in np.argsort(words.counts, kind="stable").tolist():
                    usual[word_key(words.spellings[column])] = words.spellings[column]
        return usual

    def featurizer(self, modality: str) -> Featurizer:
        """The featurizer of a modality. Raises NotFound if the model has no such modality."""
        if modality not in self.featurizers:
            raise NotFound(
                "unknown_modality",
                f"Model {self.version} has no modality {brief(modality)}. "
                f"Use one of: {', '.join(self.featurizers)}.",
            )
        return self.featurizers[modality]

    def modality_for(self, modality: str, given: Input) -> str:
        """Where an input goes. Beside the caller's own vectors for "text", words go elsewhere."""
        is_moved = modality == TEXT and self.worded == WORDS and isinstance(given, Worded)
        return WORDS if is_moved else modality

    def misfit(self, forms: Collection[Form]) -> str | None:
        """Why items with inputs of these forms cannot be encoded, or None if they can."""
        for form in forms:
            if form.modality not in self.featurizers:
                return (
                    f"Stored items have the modality {brief(form.modality)}, "
                    f"but the model has only {', '.join(self.featurizers)}."
                )
            if reason := self.featurizers[form.modality].misfit(form):
                return reason
        return None

    def prepare(self, items: Sequence[Item], progress: Progress = silent) -> list[Item | SSMHError]:
        """Check inputs and turn pictures into features. Each item fails alone."""
        if self.worded == WORDS:
            items = [replace(item, inputs=self._placed(item.inputs)) for item in items]
        results: list[Item | SSMHError] = list(items)
        for modality, given in _by_modality(items).items():
            try:
                prepared = self.featurizer(modality).prepare(list(given.values()), progress)
            except NotFound as error:
                prepared = [error] * len(given)
            for (row, raw), outcome in zip(given.items(), prepared, strict=True):
                item = results[row]
                if outcome is raw or isinstance(item, SSMHError):
                    continue
                if isinstance(outcome, SSMHError):
                    results[row] = outcome
                else:
                    results[row] = replace(item, inputs=item.inputs | {modality: outcome})
        return results

    def represent(self, items: Sequence[Item]) -> tuple[NDArray[np.uint8], Floats, Mask]:
        """Encode prepared items from all their inputs and labels together.

        Gives the codes, (items, bits // 8), the embeddings, (items, width), and a mask of the items
        of which the model understood anything at all.
        """
        views, usable = self._views(items)
        if any(item.labels for item in items):
            labels, _ = label_matrix([item.labels for item in items], self.classes)
            if (labelled := labels.any(axis=1)).any():
                return *self.hasher.represent(views, labels, labelled), usable | labelled
        return *self.hasher.represent(views), usable

    def predict_labels(self, items: Sequence[Item]) -> Floats:
        """Each class's confidence from the inputs alone, as (items, classes)."""
        if not self.classes:
            return np.empty((len(items), 0), np.float32)
        return self.hasher.predict_labels(self._views(items)[0])

    def _placed(self, inputs: Mapping[str, Input]) -> dict[str, Input]:
        if WORDS in inputs:
            return dict(inputs)
        return {self.modality_for(modality, given): given for modality, given in inputs.items()}

    def _views(self, items: Sequence[Item]) -> tuple[dict[str, Matrix], Mask]:
        views = {}
        usable = np.zeros(len(items), bool)
        for modality, given in (_by_modality(items) or {next(iter(self.featurizers)): {}}).items():
            view = views[modality] = view_of(self.featurizer(modality), given, len(items))
            usable |= present(view)
        return views, usable


def _by_modality(items: Sequence[Item]) -> dict[str, dict[int, Input]]:
    columns: dict[str, dict[int, Input]] = {}
    for row, item in enumerate(items):
        for modality, given in item.inputs.items():
            columns.setdefault(modality, {})[row] = given
    return columns
