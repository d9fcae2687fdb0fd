"""Running a network in ONNX Runtime: a user's file, MiniLM, or a graph that `towers` builds.

Inputs run one at a time. Many graphs fix the batch at 1, and 8-bit products are scaled by the whole
batch's range, which would let its inputs change each other's values.
"""

import json
import logging
import string
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np

from ssmh.arrays import Floats, unit_rows
from ssmh.errors import Conflict, import_extra
from ssmh.features.networks.known import known_as
from ssmh.features.networks.loading import (
    MAX_TOKENS,
    Inputs,
    cores,
    first_sentence,
    pooled,
    trying,
    unusable,
)
from ssmh.features.networks.sources import PIECES, TOKENIZER, WEIGHTS, ModelSource, read_json
from ssmh.files import remove, staged
from ssmh.locks import locked
from ssmh.settings import Settings

logger = logging.getLogger(__name__)

CPU = "CPUExecutionProvider"
ACCELERATORS = ("CUDAExecutionProvider", "CoreMLExecutionProvider")
AGREEMENT = 0.98  # The least cosine between an accelerator's features and the CPU's.
_FOLDER = "graphs-1"  # Raise the number whenever `towers` writes something else.
_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16}
_OUTPUTS = ("image_embeds", "pooler_output", "last_hidden_state")
_WORD_TABLE = "text_model.embeddings.token_embedding.weight"
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)


class OnnxNetwork:
    """A graph with one picture input, channels first or last."""

    def __init__(self, path: Path) -> None:
        self._session = _session(path, extra="onnx")
        inputs = self._session.get_inputs()
        shape = inputs[0].shape if len(inputs) == 1 else []
        if len(shape) != 4 or inputs[0].type not in _TYPES:
            found = ", ".join(f"{each.name} {each.type} {each.shape}" for each in inputs)
            raise unusable(
                str(path), f"it takes {found}, not floats of shape (batch, 3, height, width)"
            )
        self._input = inputs[0].name
        self._type = _TYPES[inputs[0].type]
        self._channels_last = shape[3] == 3 and shape[1] != 3
        height, width = shape[1:3] if self._channels_last else shape[2:]
        fixed = isinstance(height, int) and isinstance(width, int)
        self.size: tuple[int, int] | None = (width, height) if fixed else None
        names = [output.name for output in self._session.get_outputs()]
        self._output = next((name for name in _OUTPUTS if name in names), names[0])

    def __call__(self, pictures: Sequence[Inputs]) -> Floats:
        return np.concatenate([self._run(picture["pixel_values"]) for picture in pictures])

    def _run(self, pixels: Floats) -> Floats:
        if self._channels_last:
            pixels = pixels.transpose(0, 2, 3, 1)
        feed = {self._input: np.ascontiguousarray(pixels, dtype=self._type)}
        [output] = self._session.run([self._output], feed)
        if output.ndim == 4 and self._channels_last:
            output = output.transpose(0, 3, 1, 2)
        return pooled(output).reshape(1, -1)


class OnnxText:
    """A BERT-like graph with its tokenizer.json. A text's vector is the mean of its tokens'."""

    def __init__(self, tokenizer: Path, graph: Path) -> None:
        tokenizers = import_extra("tokenizers", extra="text", purpose="MiniLM")
        # Before and after its version 1, `tokenizers` sets these through different calls.
        cut = {"max_length": MAX_TOKENS, "strategy": "LongestFirst", "stride": 0}
        description = read_json(tokenizer) | {"padding": None, "truncation": cut}
        loaded = tokenizers.Tokenizer.from_str(json.dumps(description))
        self._tokenizer = loaded.compile() if hasattr(loaded, "compile") else loaded
        self._session = _session(graph, extra="text")

    def tokens(self, text: str) -> list[str]:
        tokens = map(self._tokenizer.id_to_token, self._tokenizer.encode(text).ids[1:-1])
        return [token for token in tokens if token != "[UNK]"]

    def __call__(self, texts: Sequence[str]) -> Floats:
        return np.array([self._run(text) for text in texts])

    def _run(self, text: str) -> Floats:
        ids = np.array([self._tokenizer.encode(text).ids], dtype=np.int64)
        feed = {
            "input_ids": ids,
            "attention_mask": np.ones_like(ids),
            "token_type_ids": np.zeros_like(ids),
        }
        return self._session.run(None, feed)[0][0].mean(axis=0)


class BuiltTower:
    """The "vision" or "text" side of a saved model, which maps one input to its features."""

    def __init__(
        self, source: ModelSource, side: str, settings: Settings, *, int8: bool = False
    ) -> None:
        from safetensors import safe_open

        known, folder = known_as(source.name, source.revision), source.fetch(WEIGHTS)
        config = read_json(folder / "config.json")
        self._source, self._side, self._cache = source, side, settings.cache_dir / _FOLDER
        self._kind, self._config = config["model_type"], config.get(f"{side}_config", config)
        self.has_text_side = self._kind == "siglip"
        self.weights = partial(safe_open, folder / "model.safetensors", "numpy")
        self._session = self._open(CPU, int8=int8 or bool(known and known.is_quantised))
        self.shape = self._session.get_inputs()[0].shape
        if side == "vision" and settings.onnx_gpu:
            self._try_accelerator()

    def __call__(self, pictures: Sequence[Inputs]) -> Floats:
        return np.array([self.run(each["pixel_values"]) for each in pictures])

    def run(self, values: Floats) -> Floats:
        """The features of one input."""
        return _run(self._session, values)

    def _try_accelerator(self) -> None:
        """Move to a GPU or Core ML, if that agrees with the CPU and is quicker."""
        from onnxruntime import get_available_providers

        for provider in (each for each in ACCELERATORS if each in get_available_providers()):
            _, colour, y, x = np.indices([n if isinstance(n, int) else 224 for n in self.shape])
            pixels = np.sin(colour + x * y / 2000, dtype=np.float32)
            try:
                other = self._open(provider, int8=False)
                runs = [partial(_run, each, pixels) for each in (other, self._session)]
                if not unit_rows(runs[0]()) @ unit_rows(runs[1]()) >= AGREEMENT:
                    raise ValueError("it gives other features")
                if timeit(runs[0], number=2) > timeit(runs[1], number=2):
                    raise ValueError("it is no quicker")
                self._session = other
            except Exception as error:  # Each provider fails in its own way.
                logger.warning("The CPU stands in for %s: %s.", provider, first_sentence(error))

    def _open(self, provider: str, *, int8: bool) -> Any:
        """Open the graph, building it first if it is missing or damaged."""
        name = f"{self._source.revision[:24]}-{self._side}-{'int8' if int8 else 'float'}"
        with _reserved(self._cache / name) as folder:
            load = partial(_session, folder / "graph.onnx", extra="photos", provider=provider)
            with suppress(Conflict):
                return load()
            remove(folder)
            with staged(folder) as staging:
                staging.mkdir()
                self._build(staging, int8)
            return load()

    def _build(self, folder: Path, int8: bool) -> None:
        from ssmh.features.networks.towers import TOWERS, Tower

        prefix = f"{self._side}_model." if self.has_text_side else ""
        with (folder / "weights").open("wb") as data:
            try:
                file = self.weights()
                tower = Tower(
                    data, int8, lambda n: file.get_tensor(prefix + n).astype("f4"), self._config
                )
                tower.save(folder / "graph.onnx", *TOWERS[self._kind, self._side](tower))
            except Exception as error:  # Weights are damaged, missing, or of another variant.
                if getattr(error, "errno", None):  # The disk is at fault.
                    raise
                raise unusable(self._source.name, first_sentence(error)) from None


class SiglipText:
    """The text side of a SigLIP as a `BuiltTower`, with its SentencePiece tokenizer."""

    def __init__(self, source: ModelSource, settings: Settings) -> None:
        from sentencepiece import SentencePieceProcessor

        self._tower = BuiltTower(source, "text", settings)
        folder = source.fetch(TOKENIZER)
        files = PIECES.files(source.fetch(PIECES))  # transformers may have cached the rest alone.
        try:
            self._pieces = SentencePieceProcessor(str(files[0]))
        except (IndexError, OSError, RuntimeError):
            raise unusable(source.name, "its SentencePiece model is missing or damaged") from None
        # The first SigLIP was trained without punctuation, and padded with its end mark.
        config = read_json(folder / TOKENIZER.last[0])
        is_first = config.get("tokenizer_class", "").startswith("Siglip")
        self._is_first, self._end = is_first, self._pieces.eos_id()
        self._padding = self._end if is_first else self._pieces.pad_id()
        # The word table is most of SigLIP 2, so it stays in its file.
        self._table = self._tower.weights().get_slice(_WORD_TABLE)

    def tokens(self, text: str) -> list[str]:
        return [self._pieces.id_to_piece(n) for n in self._ids(text) if n != self._pieces.unk_id()]

    def inputs(self, text: str) -> Inputs:
        """What transformers would give the network for a text."""
        ids = [*self._ids(text), self._end]
        return {"input_ids": np.array([ids + [self._padding] * (self._tower.shape[0] - len(ids))])}

    def __call__(self, texts: Sequence[str]) -> Floats:
        padded = (self.inputs(text)["input_ids"][0].tolist() for text in texts)
        words = (np.array([self._table[n, :] for n in ids], np.float32) for ids in padded)
        return np.array([self._tower.run(each) for each in words])

    def _ids(self, text: str) -> list[int]:
        if self._is_first:
            text = " ".join(text.translate(_NO_PUNCTUATION).split())
        return self._pieces.encode(text.lower())[: self._tower.shape[0] - 1]


def _session(path: Path, *, extra: str, provider: str = CPU) -> Any:
    """Open an ONNX file. `extra` is the one to suggest if the runtime is missing."""
    runtime = import_extra("onnxruntime", extra=extra, purpose=f"The backbone {path.name}")
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, cores()
    # Idle threads would otherwise spin, and take the cores from searches.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    with trying(str(path)):
        return runtime.InferenceSession(str(path), options, providers=[provider])


@contextmanager
def _reserved(folder: Path) -> Iterator[Path]:
    """Lock a folder of the cache. If that cannot be written, a temporary one stands in."""
    with ExitStack() as stack:
        try:
            folder.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(locked(folder.with_suffix(".lock")))
        except OSError:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory())) / folder.name
        yield folder


def _run(session: Any, values: Floats) -> Floats:
    return session.run(None, {"input": values})[0][0]
