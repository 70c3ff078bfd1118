"""What ``VTS`` must know of the extractor, since it undoes the cosine transform to reach the log-mels."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from torchheq.audio.log_mel import LogMel
from torchheq.audio.mfcc import MFCC
from torchheq.layers.vts import VTS


def vts_options(extractor: nn.Module | None) -> dict[str, Any]:
    """The arguments of a :class:`VTS` that suits an extractor's features, as far as they are known."""
    if isinstance(extractor, LogMel):
        return {"domain": "log_mel", "num_statics": extractor.num_mels}
    if isinstance(extractor, MFCC):
        shared = {name: getattr(extractor, name) for name in ("num_mels", "lifter", "style")}
        return {"domain": "cepstra", "num_statics": extractor.num_cepstra, **shared}
    return {}


def check_vts(extractor: nn.Module | None, layers: Iterable[nn.Module]) -> None:
    """Raise if a :class:`VTS` among the layers was built for other features than the extractor's."""
    for layer in layers:
        if isinstance(layer, VTS):
            if isinstance(extractor, MFCC) and extractor.energy:
                raise ValueError("VTS needs c0, so its corrections are wrong after an MFCC with energy=True.")
            options = vts_options(extractor).items()
            if wrong := [f"{name}={value!r}" for name, value in options if getattr(layer, name) != value]:
                raise ValueError(
                    f"VTS was built for other features than this {type(extractor).__name__} gives, so its "
                    f"corrections are wrong. Fit one with {', '.join(wrong)}."
                )
