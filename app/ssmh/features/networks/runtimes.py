"""Running a network, by PyTorch or by ONNX Runtime, down to one vector per picture or text."""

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
from ssmh.errors import import_extra
from ssmh.features.networks.loading import Inputs, first_sentence, onnx_session, unusable
from ssmh.features.networks.sources import WEIGHTS, ModelSource

logger = logging.getLogger(__name__)

_BATCH = 32  # Inputs in one forward pass, which bounds its memory. It was not tuned.
_ONNX_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16}
_ONNX_OUTPUTS = ("image_embeds", "pooler_output", "last_hidden_state")


class TorchModel:
    """A `transformers` model from a folder. No code in the folder is run, and no pickle read."""

    def __init__(self, source: ModelSource) -> None:
        name, purpose = source.name, f"The backbone {source.name}"
        self._torch = import_extra("torch", extra="vision", purpose=purpose)
        transformers = import_extra("transformers", extra="vision", purpose=purpose)
        folder = source.fetch(WEIGHTS)
        try:
            with quietly(transformers):
                model, report = transformers.AutoModel.from_pretrained(
                    folder,
                    local_files_only=True,
                    use_safetensors=True,
                    trust_remote_code=False,
                    output_loading_info=True,
                )
        except Exception as error:  # Each architecture fails in its own way.
            raise unusable(name, first_sentence(error)) from None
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

    def texts(self, texts: Sequence[Inputs], *, first_token: bool) -> Floats:
        """Embed tokenised texts as (texts, features).

        A model of text alone gives the mean of its tokens, or its `first_token`.
        """
        if self.has_text_side:
            return self._run(self._model.get_text_features, texts, self._pooled)

        def pool(output: Any) -> Floats:
            tokens = output["last_hidden_state"][:, : 1 if first_token else None]
            return tokens.mean(1).cpu().numpy()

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
            pooled = output.get("pooler_output") if self._has_pooler else None
            output = output["last_hidden_state"] if pooled is None else pooled
        return _pool(output.cpu().numpy())


class OnnxNetwork:
    """A graph with one picture input, channels first or last."""

    def __init__(self, path: Path) -> None:
        self._session = onnx_session(path, extra="onnx")
        inputs = self._session.get_inputs()
        shape = inputs[0].shape if len(inputs) == 1 else []
        if len(shape) != 4 or inputs[0].type not in _ONNX_TYPES:
            found = ", ".join(f"{each.name} {each.type} {each.shape}" for each in inputs)
            raise unusable(
                str(path), f"it takes {found}, not floats of shape (batch, 3, height, width)"
            )
        self._input = inputs[0].name
        self._type = _ONNX_TYPES[inputs[0].type]
        self._channels_last = shape[3] == 3 and shape[1] != 3
        height, width = shape[1:3] if self._channels_last else shape[2:]
        fixed = isinstance(height, int) and isinstance(width, int)
        self.size: tuple[int, int] | None = (width, height) if fixed else None
        names = [output.name for output in self._session.get_outputs()]
        self._output = next((name for name in _ONNX_OUTPUTS if name in names), names[0])

    def __call__(self, pictures: Sequence[Inputs]) -> Floats:
        # One at a time: many graphs fix the batch at 1, and a quantised one would let the
        # pictures of a batch change each other's values.
        return np.concatenate([self._run(picture["pixel_values"]) for picture in pictures])

    def _run(self, pixels: Floats) -> Floats:
        if self._channels_last:
            pixels = pixels.transpose(0, 2, 3, 1)
        feed = {self._input: np.ascontiguousarray(pixels, dtype=self._type)}
        [output] = self._session.run([self._output], feed)
        if output.ndim == 4 and self._channels_last:
            output = output.transpose(0, 3, 1, 2)
        return _pool(output).reshape(1, -1)


def _gpu(torch: Any) -> str | None:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else None


def _pool(output: Any) -> Floats:
    """A feature map's mean, a transformer's first token, or the vector itself."""
    if output.ndim == 4:
        output = output.mean(axis=(2, 3))
    elif output.ndim == 3:
        output = output[:, :, 0] if output.shape[2] == 1 else output[:, 0]
    return np.array(output, dtype=np.float32)


@contextmanager
def quietly(transformers: Any) -> Iterator[None]:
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
