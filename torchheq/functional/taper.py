"""Frames of a waveform, made ready for the FFT."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield source.random(2, 90).unfold(1, 25, 10), source.random(25), 32


@operator(_examples, shapes=lambda frames, _, size: [(*frames.shape[:-1], size)])
def taper(frames: Tensor, window: Tensor, size: int) -> Tensor:
    """Multiply ``(batch, time, sample)`` frames by ``window``, and pad them with zeros to ``size`` samples."""
    return torch.nn.functional.pad(frames * window, (0, size - frames.shape[-1]))
