"""What the adapters share: building a layer from a configuration, and finding out whether it can stream."""

import inspect
from collections.abc import Mapping
from typing import Any, NoReturn

import torch

from torchheq.core.arguments import check_choice
from torchheq.core.layer import FeatureLayer, State
from torchheq.core.registry import REGISTRY, resolve

CAUSAL = "a causal layer, such as LearnableHEQ(80, window=300) or CMVN(window=300)"


def check_layer(layer: FeatureLayer) -> FeatureLayer:
    """Return the layer that an adapter was given, or raise."""
    if not isinstance(layer, FeatureLayer):
        raise TypeError(f"layer must be an instance such as torchheq.LearnableHEQ(80), but got {layer!r}.")
    return layer


def refuse_script(adapter: torch.nn.Module) -> NoReturn:
    """Raise an error that says what to do instead. An adapter sets this as its ``__prepare_scriptable__``."""
    raise RuntimeError(
        f"torch.jit.script cannot compile {type(adapter).__name__}. Use torch.jit.trace, or script its layer alone."
    )


def build_layer(name: str, options: Mapping[str, Any], num_features: int | None = None) -> FeatureLayer:
    """Build the class called ``name``. An option that is a layer is written ``{"layer": name, **options}``."""
    names = [key for key, entry in REGISTRY.items() if entry.kind in ("layer", "cdf")]
    cls, arguments = resolve(check_choice("layer", name, names)), dict(options)
    for key, value in options.items():
        if isinstance(value, Mapping):
            inner = dict(value)
            arguments[key] = build_layer(inner.pop("layer", None), inner, num_features)
    if num_features is not None and "num_features" in inspect.signature(cls).parameters:
        arguments.setdefault("num_features", num_features)
    return cls(**arguments)


def first_state(layer: FeatureLayer, like: torch.Tensor) -> State | None:
    """Return the state in which the layer starts a stream.

    The state is empty if the layer maps each frame on its own. It is None if the layer needs later frames.
    """
    layer._require_fit()
    try:
        return layer.stream(like[:, :0])[1] if layer.delay_frames == 0 else None
    except RuntimeError as error:
        if "cannot stream" not in str(error):
            raise
        return None
