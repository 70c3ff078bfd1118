"""Short-time spectra of frames, ``(batch, time, sample)``."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.backends.constants import PREEMPHASIS
from torchheq.backends.dispatch import takes_shortcuts

_CACHED_SAMPLES = 2**18


def preemphasize(samples: Tensor) -> Tensor:
    """Along the last axis, with 0 before the first sample."""
    return torch.sub(samples, pad(samples, (1, -1)), alpha=PREEMPHASIS)


def cached_parts(frames: Tensor, fft_size: int) -> Sequence[Tensor]:
    """On the CPU, divide the frames along time into parts whose spectra stay in the cache."""
    if not takes_shortcuts(frames):
        return [frames]
    # Equal parts: a remainder of a few frames would be rounded differently in a matrix product.
    time = frames.shape[1]
    if (count := min(-(-len(frames) * time * fft_size // _CACHED_SAMPLES), time)) <= 1:
        return [frames]
    # Not `tensor_split`, whose backward pass makes a gradient as large as the whole for each part.
    return frames.split([time // count + (index < time % count) for index in range(count)], 1)


def map_parts(function: Callable[[Tensor], Tensor], frames: Tensor, fft_size: int) -> Tensor:
    """Apply a function of frames to each of :func:`cached_parts`."""
    parts = [function(part) for part in cached_parts(frames, fft_size)]
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def spectrum(frames: Tensor, window: Tensor, fft_size: int) -> Tensor:
    """Window and transform frames."""
    return torch.fft.rfft(pad(frames * window.to(frames), (0, fft_size - frames.shape[-1])))


def power(values: Tensor) -> Tensor:
    """Square the magnitude of complex values, twice as fast as through ``abs``."""
    real, imaginary = torch.view_as_real(values).square().unbind(-1)
    return real + imaginary
