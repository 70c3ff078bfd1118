"""The keywords that every job takes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from torchheq.corpus.formats import FilePath, Kind


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that ``fit``, ``apply`` and ``report`` share. The docstring of ``apply`` explains them."""

    extractor: nn.Module | Callable[[int], nn.Module] | None = None
    enhancer: nn.Module | Callable[[int], nn.Module] | None = None
    sample_rate: int | None = None
    prefer: Kind | None = None
    channel: int | None = None
    allow_commands: bool = False
    utt2spk: FilePath | None = None
    per_speaker: bool = False
    vad: FilePath | None = None
    device: str | torch.device = "cpu"
    batch_frames: int | None = None
    workers: int | None = None
    strict: bool = False
    overwrite: bool = False
    progress: bool | None = None
    distributed: bool = True

    @property
    def is_pooled(self) -> bool:
        """Whether a speaker's utterances are equalized as one."""
        return self.per_speaker or self.utt2spk is not None
