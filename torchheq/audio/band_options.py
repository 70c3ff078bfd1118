"""What ``VTLN`` and ``Cepstra`` must know of the stages before them, since they take their input for mel bands."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from torchheq.audio.log_mel import LogMel
from torchheq.audio.mfcc import MFCC
from torchheq.layers.cepstra import Cepstra
from torchheq.layers.deltas import Deltas
from torchheq.layers.hlda import HLDA
from torchheq.layers.vtln import VTLN


def vtln_options(extractor: nn.Module | None) -> dict[str, Any]:
    """The arguments of a :class:`VTLN` that suits an extractor's bands, as far as they are known."""
    names = ("low_frequency", "high_frequency") if isinstance(extractor, LogMel) else ()
    return {name: getattr(extractor, name) for name in names}


def check_bands(extractor: nn.Module | None, layers: Iterable[nn.Module]) -> None:
    """Raise if a layer that needs mel bands gets other features, or bands other than it was built for."""
    mixes = isinstance(extractor, MFCC) or (isinstance(extractor, LogMel) and extractor.deltas)
    mixer = extractor if mixes else None
    for layer in layers:
        if isinstance(layer, VTLN | Cepstra) and mixer is not None:
            raise ValueError(
                f"{type(layer).__name__} needs mel bands, which this {type(mixer).__name__} does not give. Use "
                "a LogMel without deltas, and put Deltas last."
            )
        options = vtln_options(extractor).items() if isinstance(layer, VTLN) else ()
        if wrong := [f"{name}={value:g}" for name, value in options if getattr(layer, name) != value]:
            raise ValueError(
                f"VTLN was built for other bands than this LogMel has. Give it {', '.join(wrong)}."
            )
        if isinstance(layer, Cepstra | Deltas | HLDA):
            mixer = layer
