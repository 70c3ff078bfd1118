"""The filter that takes a waveform's offset away."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.backends.constants import NOTCH_POLE

_BLOCK = 1024


def remove_offset(samples: Tensor) -> Tensor:
    """Apply ETSI's notch at 0 Hz, ``s[n] = x[n] - x[n-1] + 0.999 s[n-1]``, to ``(batch, sample)``.

    From rest, ``s[n] = a^n cumsum(d[n] / a^n)`` for the differences ``d`` and the pole ``a``. That is well
    conditioned within a block, over which ``a^n`` falls to 0.36. Each block then adds the decaying end of
    those before it. Seven doublings reach back 128 blocks, beyond which less than 1e-56 is left.
    """
    size = samples.shape[1]
    num_blocks = size // _BLOCK + 2  # Never 1, which a tracer would treat as a case of its own.
    padded = pad(samples, (1, num_blocks * _BLOCK - size))
    steps = torch.arange(1, _BLOCK + 1, dtype=samples.dtype, device=samples.device)
    decay = torch.exp(steps * math.log(NOTCH_POLE))
    sums = (padded.diff().unflatten(1, (num_blocks, _BLOCK)) / decay).cumsum(-1)
    carry = pad(sums[..., -1] * decay[-1], (1, -1))
    for reach in (1, 2, 4, 8, 16, 32, 64):
        carry = carry + NOTCH_POLE ** (_BLOCK * reach) * pad(carry, (reach, 0))[:, :-reach]
    return ((sums + carry[..., None]) * decay).flatten(1)[:, :size]
