"""The CPU path as torch operators, so that profilers, fake tensors and ``torch.compile`` understand it."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

_library = torch.library.Library("torchheq", "DEF")


class Shape(IntEnum):
    """The reference curves that ``equalize`` knows, and what a feature's row of their table holds."""

    NORMAL = 0  # There is no table.
    SIGMOIDS = 1  # The coefficients of ``sigmoid_basis``.
    LEGENDRE = 2  # The coefficients of ``polynomial_basis``.
    LINES = 3  # The entries of ``read_table``.
    STEPS = 4  # The same, read as steps.
    KNOTS = 5  # The knots of ``interpolate``, then their values.


def _define(module: str, name: str, schema: str, shapes: Callable[..., Any]) -> Any:
    @cache
    def function() -> Any:
        # Numba takes a moment to import, and users of a GPU never need it.
        return getattr(import_module(f"torchheq.kernels.{module}"), name)

    def implementation(*arguments: Any) -> Any:
        return function()(*arguments)

    _library.define(name + schema)
    _library.impl(name, implementation, "CPU")
    torch.library.register_fake(f"torchheq::{name}", shapes, lib=_library)
    return getattr(torch.ops.torchheq, name).default


def _cdf_shapes(features: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    batch, time, width = features.shape
    keep_order = arguments[3]
    order = features.new_empty((batch, time if keep_order else 0, width), dtype=torch.int32)
    return features.new_empty(features.shape), order


def _cdf_backward_shapes(grad: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    batch, time, width = grad.shape
    weights_need_grad = arguments[5]
    to_weights = grad.new_empty((batch, time if weights_need_grad else 0))
    return grad.new_empty(grad.shape), to_weights, grad.new_empty(width)


def _same_shape(features: Tensor, *_: Any) -> Tensor:
    return features.new_empty(features.shape)


def _blend_backward_shapes(grad: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    batch, time, width = grad.shape
    features_need_grad = arguments[5]
    to_features = grad.new_empty((batch, time if features_need_grad else 0, width))
    return to_features, grad.new_empty(grad.shape), grad.new_empty((2, width))


def _lsa_shapes(power: Tensor, noise: Tensor, speech: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    return power.new_empty(power.shape), noise.new_empty(noise.shape), speech.new_empty(speech.shape)


equalize = _define(
    "ranks",
    "equalize",
    "(Tensor features, Tensor lengths, bool rank, int shape, Tensor? table, float slope) -> Tensor",
    _same_shape,
)
normalize = _define(
    "moments",
    "normalize",
    "(Tensor features, Tensor lengths, bool variance_too, float min_variance) -> Tensor",
    _same_shape,
)
cdf = _define(
    "soft_ranks",
    "rank_cdf",
    "(Tensor features, Tensor lengths, Tensor? weights, Tensor? temperature, bool keep_order, "
    "float min_variance, float min_mass) -> (Tensor, Tensor)",
    _cdf_shapes,
)
cdf_backward = _define(
    "soft_ranks",
    "rank_cdf_backward",
    "(Tensor grad, Tensor features, Tensor lengths, Tensor? weights, Tensor temperature, Tensor order, "
    "bool weights_need_grad, float min_variance, float min_mass) -> (Tensor, Tensor, Tensor)",
    _cdf_backward_shapes,
)
blend = _define(
    "blend",
    "blend",
    "(Tensor features, Tensor levels, Tensor lengths, Tensor curvatures, Tensor shares, "
    "float min_curvature, int num_levels, float min_variance) -> Tensor",
    _same_shape,
)
blend_backward = _define(
    "blend",
    "blend_backward",
    "(Tensor grad, Tensor features, Tensor levels, Tensor lengths, Tensor curvatures, Tensor shares, "
    "bool features_need_grad, float min_curvature, int num_levels, float min_variance) "
    "-> (Tensor, Tensor, Tensor)",
    _blend_backward_shapes,
)
lsa_gains = _define(
    "lsa",
    "lsa_gains",
    "(Tensor power, Tensor noise, Tensor speech, float[] constants, float[] polynomial) "
    "-> (Tensor, Tensor, Tensor)",
    _lsa_shapes,
)
