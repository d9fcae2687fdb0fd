"""The hasher: it checks the input, and leaves the maths to a solver."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from ssmh.errors import Conflict, InvalidInput, brief
from ssmh.hashing import paper, storage
from ssmh.hashing.arrays import BLOCK_ROWS, Floats, Rows, Views, blocks, count_items, present, take
from ssmh.hashing.closed_form import solver as closed_form
from ssmh.hashing.cosine import CosineEncoder
from ssmh.hashing.labels import Labels, check_class_count, read_labels
from ssmh.hashing.solution import (
    PUBLISHED,
    Descent,
    Encoder,
    SolverOptions,
    TrainingData,
    WordMatrix,
)
from ssmh.hashing.storage import Arrays, flatten, restore
from ssmh.hashing.views import as_stored, by_modality, is_tags, read_views
from ssmh.progress import Progress, silent

SOLVERS = {"closed-form": closed_form.solve, "paper": paper.solve}
MAX_BITS = 1024
"""The longest code that can be asked for: a limit, to refuse a mistyped number."""
PARAMETERS = ("bits", "fuzzy_labels", "random_state", "solver", "tag_weight")
"""The parameters that are stored with a model. These names are part of the format."""


class Hasher:
    """`ssmh.SSMH` without scikit-learn's base class. The parameters are documented there."""

    _not_fitted: type[Exception] = ValueError

    def __init__(
        self,
        bits: int = 128,
        *,
        solver: str = "closed-form",
        tag_weight: float = 0.6,
        fuzzy_labels: bool = True,
        random_state: int | np.random.RandomState | None = 0,
        alpha: float = PUBLISHED.alpha,
        gamma: float = PUBLISHED.gamma,
        step_size: float = PUBLISHED.step_size,
        max_iter: int = PUBLISHED.max_iter,
        modalities: Mapping[str, int] | None = None,
    ) -> None:
        self.bits = bits
        self.solver = solver
        self.tag_weight = tag_weight
        self.fuzzy_labels = fuzzy_labels
        self.random_state = random_state
        self.alpha, self.gamma, self.step_size, self.max_iter = alpha, gamma, step_size, max_iter
        self.modalities = modalities

    def fit(
        self,
        views: Mapping[str, Any],
        labels: Any = None,
        labeled: Any = None,
        *,
        progress: Progress = silent,
        words: WordMatrix | None = None,
        ids: Sequence[str] | None = None,
        whole: Sequence[str] = (),
    ) -> Self:
        """Learn from two or more modalities, each a dense or sparse (items, features) matrix.

        An all-zero row means that the item lacks the modality. `labels` is a class per item
        (-1 for unknown) or a multi-hot matrix. Its rows outside the mask `labeled` are never read.
        With `words`, the closed-form solver also learns how likely a picture makes each word.
        With `ids`, the same items judge the model's quality, whatever their order.
        The `whole` modalities keep their cosine in the embeddings, even if no item has them yet.
        """
        options, rng = self._options(), self._generator()
        checked = read_views(by_modality(views, self.modalities))
        _check_trainable(checked)
        given, classes = read_labels(labels, labeled, count_items(checked))
        check_class_count(*given.matrix.shape)
        self.widths_ = {name: int(matrix.shape[1]) for name, matrix in checked.items()}
        self.tag_modalities_ = tuple(n for n in checked if n not in whole and is_tags(checked[n]))
        checked = as_stored(checked, self.tag_modalities_)
        ranks = _ranks(ids or map(str, range(count_items(checked))))
        carried = self._words(words, checked)
        data = TrainingData(checked, given, ranks, carried, words is not None, tuple(whole))
        solution = SOLVERS[self.solver](data, options, rng, progress)
        self.encoder_: Encoder = solution.encoder
        self.classes_ = classes
        self.quality_ = solution.quality
        self.estimated_labels_ = solution.estimated_labels.astype(np.float32, copy=False)
        self.memberships_ = solution.memberships.astype(np.float32, copy=False)
        return self

    def start_from_cosine(self, widths: Mapping[str, int], tags: str) -> Self:
        """Get ready to encode with nothing learned. The modality `tags` is taken, and not used."""
        kept = {name: width for name, width in widths.items() if name != tags}
        self.encoder_ = CosineEncoder.of(kept, self._options().bits, self._generator())
        self.widths_, self.tag_modalities_ = dict(widths), (tags,)
        self.classes_, self.quality_ = np.empty(0, np.intp), None
        return self

    def represent(
        self, views: Mapping[str, Any], labels: Any = None, labeled: Any = None
    ) -> tuple[NDArray[np.uint8], NDArray[np.float32]]:
        """The codes of `encode` and the embeddings of `embed`, in one pass."""

        def work(part: Views, given: Labels | None) -> list[NDArray[Any]]:
            values, embeddings = self.encoder_.represent(part, given)
            return [_codes(values), embeddings.astype(np.float32, copy=False)]

        codes, embeddings = self._in_blocks(work, views, labels, labeled)
        return codes, embeddings

    def encode(
        self, views: Mapping[str, Any], labels: Any = None, labeled: Any = None
    ) -> NDArray[np.uint8]:
        """Packed binary codes, (items, bits // 8), as FAISS takes them.

        The arguments are as in `fit`, but `views` may hold any one or more of the modalities.
        """
        [codes] = self._in_blocks(
            lambda *part: [_codes(self.encoder_.project(*part))], views, labels, labeled
        )
        return codes

    def embed(
        self, views: Mapping[str, Any], labels: Any = None, labeled: Any = None
    ) -> NDArray[np.float32]:
        """Embeddings, (items, width), each at most 1 long, whose dot product is the score."""
        return self.represent(views, labels, labeled)[1]

    def predict_labels(self, views: Mapping[str, Any]) -> NDArray[np.float32]:
        """Each class's confidence in [0, 1], as (items, classes)."""
        [confidences] = self._in_blocks(
            lambda part, _: [self.encoder_.predict_labels(part).astype(np.float32)], views
        )
        return confidences

    def _in_blocks(
        self,
        work: Callable[[Views, Labels | None], list[NDArray[Any]]],
        views: Mapping[str, Any],
        labels: Any = None,
        labeled: Any = None,
    ) -> list[NDArray[Any]]:
        """The arrays that `work` gives for all items, of which it sees a block at a time."""
        checked, tags = self._read(views), self.tag_modalities_
        count = count_items(checked)
        given = None if labels is None else read_labels(labels, labeled, count, self.classes_)[0]
        if count <= BLOCK_ROWS:
            return work(as_stored(checked, tags), given)
        for rows in blocks(count):
            parts = work(as_stored(take(checked, rows), tags), given and given.take(rows))
            if rows.start == 0:
                wholes = [np.empty((count, part.shape[1]), part.dtype) for part in parts]
            for whole, part in zip(wholes, parts, strict=True):
                whole[rows] = part
        return wholes

    def to_state(self) -> tuple[dict[str, Any], Arrays]:
        """All that encoding needs, as a JSON-able dict and named arrays."""
        self._check_fitted()
        arrays: Arrays = {}
        params = {name: flatten(getattr(self, name), name, arrays) for name in PARAMETERS}
        descent = self._options().descent._asdict().items()
        params |= {name: value for name, value in descent if value != getattr(PUBLISHED, name)}
        if not isinstance(params["random_state"], int):
            params["random_state"] = None
        config = {
            "format": storage.FORMAT,
            "params": params,
            "classes": self.classes_.tolist(),
            "modalities": [[name, width] for name, width in self.widths_.items()],
            "tag_modalities": list(self.tag_modalities_),
            "quality": self.quality_,
            "encoder": flatten(self.encoder_, "encoder", arrays),
        }
        return config, arrays

    @classmethod
    def from_state(cls, config: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        """The model that `to_state` described, less its per-item training results."""
        if config.get("format") not in range(1, storage.FORMAT + 1):
            raise Conflict(
                "unknown_format",
                f"The hasher is stored in format {brief(config.get('format'))}, and this version "
                f"of ssmh reads up to {storage.FORMAT}. Upgrade ssmh, or train the model again.",
            )
        try:
            model = cls(**config["params"])
            model.encoder_ = restore(config["encoder"], arrays)
            model.classes_ = np.array(config["classes"])
            model.widths_ = dict(config["modalities"])
            model.tag_modalities_ = tuple(config["tag_modalities"])
            model.quality_ = config["quality"]
        except (KeyError, TypeError) as error:
            raise Conflict(
                "damaged_model",
                f"The stored hasher is incomplete ({brief(str(error))}). "
                "Restore it from a backup, or train the model again.",
            ) from error
        return model

    def _words(self, words: WordMatrix | None, views: Views) -> WordMatrix | None:
        """Those that were given, or else the columns of the only tag modality."""
        if words is not None:
            ask, tags = words.as_queries, self.tag_modalities_
            return replace(words, as_queries=lambda rows: as_stored(read_views(ask(rows)), tags))
        if len(self.tag_modalities_) != 1:
            return None
        [name] = self.tag_modalities_
        alone = csr_array(eye_array(self.widths_[name], dtype=np.float32))
        return WordMatrix(views[name], (name,), lambda rows: {name: alone[rows]})

    def _read(self, views: Mapping[str, Any]) -> Views:
        self._check_fitted()
        return read_views(by_modality(views, self.modalities), self.widths_)

    def _check_fitted(self) -> None:
        if not hasattr(self, "encoder_"):
            raise self._not_fitted("This SSMH is not fitted yet. Call `fit` first.")

    def _options(self) -> SolverOptions:
        bits, weight = self.bits, self.tag_weight
        if not isinstance(bits, Integral) or bits % 8 or not 8 <= bits <= MAX_BITS:
            raise _wrong_setting("bits", bits, f"a multiple of 8 from 8 to {MAX_BITS}")
        if not isinstance(self.solver, str) or self.solver not in SOLVERS:
            raise _wrong_setting("solver", self.solver, " or ".join(map(repr, SOLVERS)))
        for name in ("tag_weight", "alpha", "gamma", "step_size"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= value < np.inf:
                raise _wrong_setting(name, value, "a finite number, 0 or more")
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise _wrong_setting("max_iter", self.max_iter, "a whole number, 1 or more")
        descent = Descent(
            float(self.alpha), float(self.gamma), float(self.step_size), int(self.max_iter)
        )
        return SolverOptions(int(bits), float(weight), bool(self.fuzzy_labels), descent)

    def _generator(self) -> np.random.Generator:
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        try:
            return np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise _wrong_setting("random_state", seed, "a whole number, 0 or more") from error


def _codes(values: Floats) -> NDArray[np.uint8]:
    return np.packbits(values >= 0, axis=1)


def _ranks(ids: Iterable[str]) -> Rows:
    """A fixed, random-looking number for each item."""
    sums = np.array([crc32(each.encode(errors="replace")) for each in ids], np.uint64)
    # A checksum is linear in its input's bits, so ids that count up would fall in a pattern.
    return (sums * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(1)).astype(np.intp)


def _wrong_setting(name: str, value: object, allowed: str) -> InvalidInput:
    return InvalidInput("wrong_setting", f"{name} is {brief(value)}, but must be {allowed}.")


def _check_trainable(views: Views) -> None:
    if len(views) < 2:
        raise InvalidInput(
            "too_few_modalities",
            f"Training needs two or more modalities, but got only {list(views)}. "
            "Add another; its rows may be all zero where items lack it.",
        )
    if not any(present(matrix).any() for matrix in views.values()):
        raise InvalidInput(
            "too_few_items",
            f"There is nothing to train on: of {count_items(views)} items, none has any modality. "
            "Pass at least one row that is not all zero.",
        )
