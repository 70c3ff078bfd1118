"""The filters, products, solver and mixtures of the CPU path, as torch operators. None has a derivative."""

from typing import Any

from torch import Tensor

from torchheq.kernels.operators import _define


def _same_shape(values: Tensor, *_: Any) -> Tensor:
    return values.new_empty(values.shape)


def _deltas_shape(features: Tensor, _: Tensor, order: int, window: int) -> Tensor:
    return features.new_empty(*features.shape[:2], (order + 1) * features.shape[2])


append_deltas = _define(
    "filters",
    "append_deltas",
    "(Tensor features, Tensor lengths, int order, int window) -> Tensor",
    _deltas_shape,
)
smooth = _define("filters", "smooth", "(Tensor values, Tensor lengths, int order) -> Tensor", _same_shape)
notch = _define("filters", "notch", "(Tensor samples, float pole) -> Tensor", _same_shape)
project_spliced = _define(
    "products",
    "project_spliced",
    "(Tensor features, Tensor lengths, Tensor mean, Tensor weight) -> Tensor",
    lambda x, _, __, weight: x.new_empty(*x.shape[:2], len(weight)),
)
solve = _define("solve", "solve", "(Tensor matrices, Tensor rhs) -> Tensor", lambda _, rhs: _same_shape(rhs))
_MIXTURE = "(Tensor matrices, Tensor origins, Tensor frames, Tensor values) -> Tensor"
expect = _define(
    "mixtures", "expect", _MIXTURE, lambda m, _, x, v: x.new_empty(len(x), v.shape[2], x.shape[1])
)
total = _define("mixtures", "total", _MIXTURE, lambda m, _, x, v: x.new_empty(len(x), m.shape[1], v.shape[2]))
