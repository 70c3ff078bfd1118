"""Zeroing the padding on the CPU, where the lengths are at hand. A mask would cost several times as much."""

from torch import Tensor


def forward(samples: Tensor, lengths: Tensor) -> Tensor:
    output = samples.clone()
    for row, length in zip(output, lengths.tolist(), strict=True):
        row[length:] = 0
    return output
