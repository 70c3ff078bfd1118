"""ESPnet2's convention: an ``AbsNormalize`` that is built from YAML and returns the lengths too."""

import os
from typing import Any

from torch import Tensor

from torchheq._component import check_choice
from torchheq._model_file import load
from torchheq._registry import REGISTRY, resolve
from torchheq.functional.masks import check_lengths
from torchheq.integrations.layouts import check_layer
from torchheq.layers.base import FeatureLayer

try:
    from espnet2.layers.abs_normalize import AbsNormalize
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchheq.integrations.espnet needs ESPnet. Install torchheq into ESPnet's environment.",
        name=error.name,
    ) from error

__all__ = ["Normalize"]


class Normalize(AbsNormalize):
    """A layer in the place of ESPnet2's ``UtteranceMVN`` or ``GlobalMVN``. Padding comes out as 0.

    The arguments are the keys of ``normalize_conf``.

    Args:
        layer: A feature layer, or the name of its class, such as ``"LearnableHEQ"``.
        model_file: In place of ``layer``, a file from :func:`torchheq.save` or ``torchheq fit``.
        **options: The arguments of the named class, such as ``num_features``.
    """

    def __init__(
        self,
        layer: FeatureLayer | str | None = None,
        *,
        model_file: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if (layer is None) == (model_file is None):
            raise ValueError("Give either layer, such as 'LearnableHEQ', or model_file, but not both.")
        if isinstance(layer, str):
            names = [name for name, entry in REGISTRY.items() if entry.kind == "layer"]
            built = resolve(check_choice("layer", layer, names))(**options)
        elif options:
            raise TypeError(f"{', '.join(options)} can be given only with the name of a layer.")
        else:
            built = layer if model_file is None else load(model_file)
        self.layer = check_layer(built)
        self._initial = {name: value.detach().clone() for name, value in self.layer.named_parameters()}

    def forward(self, input: Tensor, input_lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Transform ``(batch, time, feature)`` features; return them and their lengths in frames."""
        if input.ndim != 3:
            raise ValueError(f"input must have shape (batch, time, feature), but has {tuple(input.shape)}.")
        lengths = check_lengths(None, input) if input_lengths is None else input_lengths
        return self.layer(input, lengths), lengths

    def espnet_initialization_fn(self) -> None:
        """Undo ESPnet's ``init`` option, which fills every matrix of the model with random numbers."""
        self.layer.load_state_dict(self._initial, strict=False)
