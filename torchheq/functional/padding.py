"""Zeroing the padding of waveforms."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.masks import frame_mask


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield source.features()[0][..., 0], source.lengths()


@operator(_examples)
def zero_padding(samples: Tensor, lengths: Tensor) -> Tensor:
    """Return ``(batch, sample)`` with 0 from each row's length on."""
    return torch.where(frame_mask(lengths, samples.shape[1]), samples, 0)
