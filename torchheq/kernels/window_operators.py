"""The sliding-window loops as torch operators. Numba is imported when one first runs."""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor

_SETTINGS = (
    "Tensor features, Tensor lengths, Tensor? weights, int window, bool center, int skip, float min_mass"
)
_library = torch.library.Library("torchheq", "FRAGMENT")


def _shapes(features: Tensor, *arguments: Any) -> Tensor:
    batch, time, width = features.shape
    skip = arguments[4]
    return features.new_empty(batch, time - skip, width)


def _loops() -> Any:
    return import_module("torchheq.kernels.windows")


_library.define(f"window_cdf({_SETTINGS}) -> Tensor")
_library.impl("window_cdf", lambda *arguments: _loops().window_cdf(*arguments), "CPU")
torch.library.register_fake("torchheq::window_cdf", _shapes, lib=_library)
cdf = torch.ops.torchheq.window_cdf.default

_library.define(f"window_slopes(Tensor grad, {_SETTINGS}, float temperature, float min_variance) -> Tensor")
_library.impl("window_slopes", lambda *arguments: _loops().window_cdf_backward(*arguments), "CPU")
torch.library.register_fake("torchheq::window_slopes", lambda _, x, *rest: x.new_empty(x.shape), lib=_library)
cdf_backward = torch.ops.torchheq.window_slopes.default
