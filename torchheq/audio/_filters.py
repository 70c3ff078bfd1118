"""The filters of the ETSI and Kaldi front ends: over time, and over frequency."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.functional.ranks import is_inference
from torchheq.kernels import layer_operators

_OFFSET_POLE = 0.999
_BLOCK = 1024


def remove_offset(samples: Tensor) -> Tensor:
    """Apply ETSI's notch at 0 Hz, ``s[n] = x[n] - x[n-1] + 0.999 s[n-1]``, to ``(batch, sample)``.

    From rest, ``s[n] = a^n cumsum(d[n] / a^n)`` for the differences ``d`` and the pole ``a``. That is well
    conditioned within a block, over which ``a^n`` falls to 0.36. Each block then adds the decaying end of
    those before it. Seven doublings reach back 128 blocks, beyond which less than 1e-56 is left.
    """
    if is_inference(samples):
        return layer_operators.notch(samples, _OFFSET_POLE)
    size = samples.shape[1]
    num_blocks = size // _BLOCK + 2  # Never 1, which a tracer would treat as a case of its own.
    padded = pad(samples, (1, num_blocks * _BLOCK - size))
    steps = torch.arange(1, _BLOCK + 1, dtype=samples.dtype, device=samples.device)
    decay = torch.exp(steps * math.log(_OFFSET_POLE))
    sums = (padded.diff().unflatten(1, (num_blocks, _BLOCK)) / decay).cumsum(-1)
    carry = pad(sums[..., -1] * decay[-1], (1, -1))
    for reach in (1, 2, 4, 8, 16, 32, 64):
        carry = carry + _OFFSET_POLE ** (_BLOCK * reach) * pad(carry, (reach, 0))[:, :-reach]
    return ((sums + carry[..., None]) * decay).flatten(1)[:, :size]


def _to_mel(hertz: np.ndarray) -> np.ndarray:
    return np.log1p(hertz / 700)


def etsi_filters(sample_rate: int, fft_size: int, num_mels: int, low: float, high: float) -> np.ndarray:
    """Triangles in frequency whose corners are rounded to bins, shape ``(bin, mel)``."""
    first, last = _to_mel(np.array([low, high]))
    hertz = 700 * np.expm1(np.linspace(first, last, num_mels + 2))
    corners = np.floor(hertz * fft_size / sample_rate + 0.5)
    left, center, right = corners[:-2], corners[1:-1], corners[2:]
    bins = np.arange(fft_size // 2 + 1)[:, None]
    rising, falling = (bins - left + 1) / (center - left + 1), 1 - (bins - center) / (right - center + 1)
    return np.minimum(rising, falling).clip(min=0)


def kaldi_filters(sample_rate: int, fft_size: int, num_mels: int, low: float, high: float) -> np.ndarray:
    """Triangles on the mel scale, shape ``(bin, mel)``."""
    first, last = _to_mel(np.array([low, high]))
    corners, spacing = np.linspace(first, last, num_mels + 2, retstep=True)
    mels = _to_mel(np.arange(fft_size // 2 + 1)[:, None] * sample_rate / fft_size)
    return (1 - np.abs(mels - corners[1:-1]) / spacing).clip(min=0)
