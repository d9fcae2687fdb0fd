"""Running SigLIP and DINOv2 in ONNX Runtime, as graphs that are built once from their weights."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np

from ssmh.arrays import Floats, unit_rows
from ssmh.errors import Conflict
from ssmh.features.networks.known import known_as
from ssmh.features.networks.loading import CPU, Inputs, first_sentence, onnx_session, unusable
from ssmh.features.networks.sources import WEIGHTS, ModelSource, read_json
from ssmh.files import remove, staged
from ssmh.locks import locked
from ssmh.settings import Settings

logger = logging.getLogger(__name__)

ACCELERATORS = ("CUDAExecutionProvider", "CoreMLExecutionProvider")
AGREEMENT = 0.98  # The least cosine between an accelerator's features and the CPU's.
_FOLDER = "graphs-1"  # Raise the number whenever `graphs` or `towers` writes something else.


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
        # One at a time, since 8-bit products would let the pictures of a batch change each other.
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
            load = partial(onnx_session, folder / "graph.onnx", extra="photos", provider=provider)
            with suppress(Conflict):
                return load()
            remove(folder)
            with staged(folder) as staging:
                staging.mkdir()
                self._build(staging, int8)
            return load()

    def _build(self, folder: Path, int8: bool) -> None:
        from ssmh.features.networks.graphs import Graph
        from ssmh.features.networks.towers import TOWERS, Tower

        prefix = f"{self._side}_model." if self.has_text_side else ""
        with (folder / "weights").open("wb") as data:
            graph = Graph(data, int8=int8)
            try:
                file = self.weights()
                tower = Tower(
                    graph, lambda n: file.get_tensor(prefix + n).astype("f4"), self._config
                )
                graph.save(folder / "graph.onnx", *TOWERS[self._kind, self._side](tower))
            except Exception as error:  # Weights are damaged, missing, or of another variant.
                if getattr(error, "errno", None):  # The disk is at fault.
                    raise
                raise unusable(self._source.name, first_sentence(error)) from None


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
