"""DINOv2 in 8-bit arithmetic, for a CPU. This module needs PyTorch."""

import warnings
from typing import Any

import torch

_LEVELS, _ZERO = 63, 64  # Activations get 7 bits, with which AVX2's 16-bit sums cannot overflow.


class Int8Linear(torch.nn.Module):
    """A linear layer with a scale for each output's weights, and one for each token's values.

    PyTorch's own dynamic quantization has one scale for the whole batch. That lets a few large
    tokens blur the rest, and makes a picture's features depend on the others in its batch.
    """

    def __init__(self, linear: Any) -> None:
        super().__init__()
        weights = linear.weight.detach()
        scales = weights.abs().amax(1).double() / 127 + 1e-12
        with warnings.catch_warnings(action="ignore"):  # Quantized tensors are deprecated.
            levels = torch.quantize_per_channel(weights, scales, 0 * scales.long(), 0, torch.qint8)
        self._packed = torch.ops.quantized.linear_prepack(levels)
        self._bias = linear.bias.detach()

    def forward(self, values: Any) -> Any:
        """Apply the layer to float `values`, (batch, tokens, inputs), and return floats."""
        peaks = torch.maximum(values.amax(-1, True), -values.amin(-1, True)) + 1e-12
        multiply = torch.ops.quantized.linear_with_input_q_dq_qweight_dq_output_fp32
        products = multiply(values / peaks, 1 / _LEVELS, _ZERO, self._packed)
        return torch.addcmul(self._bias, products, peaks, out=products)


def quantize_dinov2(model: Any) -> None:
    """Quantise a model in place. Afterwards only its output's first token is valid."""
    for module in list(model.modules()):
        for name, child in list(module.named_children()):
            if isinstance(child, torch.nn.Linear):
                setattr(module, name, Int8Linear(child))
    # Nothing reads the other tokens after the last attention, so they skip the last perceptron.
    model.encoder.layer[-1].norm2.register_forward_hook(lambda _, __, tokens: tokens[:, :1])
