"""Running any `transformers` model in PyTorch, down to one vector per picture or text."""

import inspect
import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ssmh.arrays import Floats
from ssmh.errors import Unavailable, Unsupported, import_extra
from ssmh.features.networks.loading import (
    MAX_TOKENS,
    Inputs,
    first_sentence,
    pooled,
    trying,
    unusable,
)
from ssmh.features.networks.sources import TOKENIZER, WEIGHTS, ModelFiles, ModelSource, read_json

logger = logging.getLogger(__name__)

_BATCH = 32  # Inputs in one forward pass, which bounds its memory. It was not tuned.
POOLING = "1_Pooling/config.json"
_POOLS: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
    "cls": ("cls_token", lambda tokens: tokens[:, 0]),
    "max": ("max_tokens", lambda tokens: tokens.max(1)),
    "mean": ("mean_tokens", lambda tokens: tokens.mean(1)),
    "mean_sqrt_len_tokens": ("mean_sqrt_len_tokens", lambda t: t.sum(1) / t.shape[1] ** 0.5),
    "weightedmean": ("weightedmean_tokens", lambda t: np.average(t, 1, range(1, t.shape[1] + 1))),
    "lasttoken": ("lasttoken", lambda tokens: tokens[:, -1]),
}
"""From (texts, tokens, features) to (texts, features), under sentence-transformers' names: the one
in `pooling_mode`, and the end of the flag that its earlier releases saved."""


class TorchModel:
    """A `transformers` model from a folder. No code in the folder is run, and no pickle read."""

    def __init__(self, source: ModelSource) -> None:
        name, purpose = source.name, f"The backbone {source.name}"
        self._torch = import_extra("torch", extra="vision", purpose=purpose)
        transformers = import_extra("transformers", extra="vision", purpose=purpose)
        folder = source.fetch(WEIGHTS)
        with trying(name), _quietly(transformers):
            model, report = transformers.AutoModel.from_pretrained(
                folder,
                local_files_only=True,
                use_safetensors=True,
                trust_remote_code=False,
                output_loading_info=True,
            )
        # Weights that the files lack are drawn at random, anew at each load. A classifier's
        # files often lack the pooler, which can be done without; nothing else can.
        missing = sorted(report["missing_keys"])
        if needed := [key for key in missing if "pooler" not in key and "mask_token" not in key]:
            raise unusable(name, f"its files lack the weights {needed[0]}")
        self._has_pooler = not any("pooler" in key for key in missing)
        self._model = model.float().eval()
        self._busy = threading.Lock()
        self.config = model.config
        self.has_text_side = hasattr(model, "get_text_features")
        if self.config.model_type == "vit_mae":  # It hides random patches, even when not training.
            model.embeddings.random_masking = lambda patches, noise=None: (patches, None, None)
        self._device = "cpu"
        if gpu := _gpu(self._torch):
            self._move(gpu)

    def __call__(self, pictures: Sequence[Inputs]) -> Floats:
        forward = getattr(self._model, "get_image_features", self._model.forward)
        return self._run(forward, pictures, self._pooled)

    def texts(self, texts: Sequence[Inputs], pooling: Sequence[str]) -> Floats:
        """Embed tokenised texts as (texts, features).

        A model of text alone pools its tokens in each of these ways, and lays them end to end.
        """
        if self.has_text_side:
            return self._run(self._model.get_text_features, texts, self._pooled)

        def pool(output: Any) -> Floats:
            tokens = output["last_hidden_state"].cpu().numpy()
            return np.hstack([_POOLS[mode][1](tokens) for mode in pooling], dtype=np.float32)

        return self._run(self._model.forward, texts, pool)

    def _run(self, forward: Any, inputs: Sequence[Inputs], pool: Callable[[Any], Floats]) -> Floats:
        """Run inputs of the same shape together, so that none needs padding."""
        names = inputs[0].keys() & inspect.signature(forward).parameters
        alike = defaultdict(list)
        for row, each in enumerate(inputs):
            alike[tuple(each[name].shape for name in names)].append(row)
        results: dict[int, Floats] = {}
        for rows in alike.values():
            for batch in (rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH)):
                arrays = {name: np.concatenate([inputs[r][name] for r in batch]) for name in names}
                # One batch already fills every core. A lone input is a query, and does not queue.
                with self._busy if len(inputs) > 1 or self._device != "cpu" else nullcontext():
                    results.update(zip(batch, self._pass(forward, arrays, pool), strict=True))
        return np.array([results[row] for row in range(len(inputs))])

    def _pass(self, forward: Any, arrays: Inputs, pool: Callable[[Any], Floats]) -> Floats:
        try:
            with self._torch.inference_mode():
                tensors = {k: self._torch.from_numpy(v).to(self._device) for k, v in arrays.items()}
                return pool(forward(**tensors))
        except RuntimeError as error:  # Its memory is full, or it lacks an operator.
            if self._device == "cpu":
                raise
            self._give_up_gpu(error)
        return self._pass(forward, arrays, pool)

    def _move(self, device: str) -> None:
        try:
            self._model.to(device)
            self._device = device
        except (RuntimeError, AssertionError) as error:
            self._give_up_gpu(error)

    def _give_up_gpu(self, error: Exception) -> None:
        logger.warning("The GPU failed (%s), so the CPU takes over.", first_sentence(error))
        self._model.to("cpu")
        self._device = "cpu"

    def _pooled(self, output: Any) -> Floats:
        if not self._torch.is_tensor(output):
            own = output.get("pooler_output") if self._has_pooler else None
            output = output["last_hidden_state"] if own is None else own
        return pooled(output.cpu().numpy())


class TorchText:
    """A `transformers` model with the tokenizer that was saved beside it.

    `pooling` is from `pooling_of`. Models of earlier releases have none, and pool as they were
    trained to.
    """

    def __init__(self, source: ModelSource, model: TorchModel, pooling: Sequence[str]) -> None:
        self._model = model
        folder = source.fetch(TOKENIZER)
        self._tokenizer = _load_tokenizer(source.name, folder)
        self._special = set(self._tokenizer.all_special_tokens)
        self._tokenizing = threading.Lock()  # Each call sets its padding and truncation.
        config = model.config.get_text_config()
        places = getattr(config, "max_position_embeddings", MAX_TOKENS)
        self._length = min(places, self._tokenizer.model_max_length, MAX_TOKENS)
        # SigLIP reads the last place, so it needs the full length. It was trained on lower case,
        # which the tokenizer of SigLIP 2's checkpoints does not see to.
        self._is_siglip = config.model_type.startswith("siglip")
        takes_first = not pooling and read_json(folder / POOLING).get("pooling_mode_cls_token")
        self._pooling = pooling or ["cls" if takes_first else "mean"]

    def tokens(self, text: str) -> list[str]:
        with self._tokenizing:
            ids = self._tokenizer(self._cased(text), truncation=True, max_length=self._length)
            tokens = self._tokenizer.convert_ids_to_tokens(ids["input_ids"])
        return [token for token in tokens if token not in self._special]

    def inputs(self, text: str) -> Inputs:
        """What the network is given for a text."""
        padding = "max_length" if self._is_siglip else False
        with self._tokenizing:
            found = self._tokenizer(
                [self._cased(text)], padding=padding, truncation=True, max_length=self._length
            )
        return {name: np.array(values, np.int64) for name, values in found.items()}

    def __call__(self, texts: Sequence[str]) -> Floats:
        return self._model.texts(list(map(self.inputs, texts)), self._pooling)

    def _cased(self, text: str) -> str:
        return text.lower() if self._is_siglip else text


def pooling_of(source: ModelSource) -> list[str]:
    """How a sentence encoder pools its tokens. One that does not say takes their mean."""
    try:  # Another program may have cached the model without this file.
        config = read_json(source.fetch(ModelFiles((POOLING,))) / POOLING)
    except Unavailable as error:
        logger.warning("The mean of the tokens is used, which may not suit the encoder. %s", error)
        config = {}
    flagged = [mode for mode, (flag, _) in _POOLS.items() if config.get(f"pooling_mode_{flag}")]
    named = config.get("pooling_mode") or flagged or "mean"
    modes = list(map(str, named if isinstance(named, list) else [named]))
    if not _POOLS.keys() >= set(modes):
        raise unusable(source.name, f"it pools by {named!r}, and ssmh knows {', '.join(_POOLS)}")
    return modes


def _load_tokenizer(name: str, folder: Path) -> Any:
    transformers = import_extra("transformers", extra="vision", purpose=f"The backbone {name}")
    try:
        with _quietly(transformers):
            return transformers.AutoTokenizer.from_pretrained(
                folder, local_files_only=True, trust_remote_code=False
            )
    except ImportError as error:
        raise Unsupported(
            "missing_extra",
            f"The tokenizer of {name} needs a package that is missing ({first_sentence(error)}). "
            "Install the usual ones with: pip install 'ssmh[vision]'",
        ) from None
    except Exception as error:  # Each kind of tokenizer fails in its own way.
        raise unusable(name, f"its tokenizer does not load ({first_sentence(error)})") from None


def _gpu(torch: Any) -> str | None:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else None


@contextmanager
def _quietly(transformers: Any) -> Iterator[None]:
    """Keep the library's own progress bar and load report out of our output."""
    theirs = transformers.utils.logging
    verbosity, bars = theirs.get_verbosity(), theirs.is_progress_bar_enabled()
    theirs.set_verbosity_error()
    theirs.disable_progress_bar()
    try:
        yield
    finally:
        theirs.set_verbosity(verbosity)
        if bars:
            theirs.enable_progress_bar()
