"""The sliding-window loops as torch operators."""

from typing import Any

from torch import Tensor

from torchheq.kernels.operators import _define

_SETTINGS = (
    "Tensor features, Tensor lengths, Tensor? weights, int window, bool center, int skip, float min_mass"
)


def _shapes(features: Tensor, *arguments: Any) -> Tensor:
    batch, time, width = features.shape
    skip = arguments[4]
    return features.new_empty(batch, time - skip, width)


cdf = _define("windows", "window_cdf", f"({_SETTINGS}) -> Tensor", _shapes)
cdf_backward = _define(
    "windows",
    "window_cdf_backward",
    f"(Tensor grad, {_SETTINGS}, float temperature, float min_variance) -> Tensor",
    lambda grad, features, *_: features.new_empty(features.shape),
)
stream = _define(
    "windows",
    "window_stream",
    "(Tensor features, Tensor lengths, Tensor past, float min_mass, int shape, Tensor? table, float slope) "
    "-> (Tensor, Tensor)",
    lambda features, lengths, past, *_: (features.new_empty(features.shape), past.new_empty(past.shape)),
)
