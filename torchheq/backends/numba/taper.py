"""Tapering frames on the CPU, straight into the array that the FFT reads."""

import torch
from torch import Tensor


def forward(frames: Tensor, window: Tensor, size: int) -> Tensor:
    padded = frames.new_empty(*frames.shape[:-1], size)
    padded[..., len(window) :] = 0
    torch.mul(frames, window, out=padded[..., : len(window)])
    return padded
