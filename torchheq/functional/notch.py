"""The filter that takes a waveform's offset away."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, pad

from torchheq.backends.constants import NOTCH_POLE
from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator

_BLOCK = 1024


def remove_offset(samples: Tensor) -> Tensor:
    """Apply ETSI's notch at 0 Hz, ``s[n] = x[n] - x[n-1] + 0.999 s[n-1]``, to ``(batch, sample)`` from rest."""
    output: Tensor = notch(samples, None, None)
    return output


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield 1 + source.random(2, 1500), None, None
    yield source.random(*source.size[:2]), source.lengths(), pad(source.random(source.size[0], 2), (0, 1))


@operator(_examples, shapes=lambda x, _, state: [x.shape] if state is None else [x.shape, state.shape])
def notch(samples: Tensor, lengths: Tensor | None, state: Tensor | None) -> Any:
    """:func:`remove_offset`. With a state it goes on from there, and returns the state after ``lengths`` too.

    The state is ``(batch, 3)``: the last input, the last output, and what rounding took from that, if it is known.

    From rest, ``s[n] = a^n cumsum(d[n] / a^n)`` for the differences ``d`` and the pole ``a``. That is well
    conditioned within a block, over which ``a^n`` falls to 0.36. Each block then adds the decaying end of
    those before it. Seven doublings reach back 128 blocks, beyond which less than 1e-56 is left.
    """
    size = samples.shape[1]
    num_blocks = size // _BLOCK + 2  # Never 1, which a tracer would treat as a case of its own.
    padded = pad(samples, (int(state is None), num_blocks * _BLOCK - size))
    padded = padded if state is None else torch.cat([state[:, :1], padded], 1)
    steps = torch.arange(1, _BLOCK + 1, dtype=samples.dtype, device=samples.device)
    decay = torch.exp(steps * math.log(NOTCH_POLE))
    sums = (padded.diff().unflatten(1, (num_blocks, _BLOCK)) / decay).cumsum(-1)
    ends = sums[..., -1] * decay[-1]
    carry = pad(ends, (1, -1)) if state is None else torch.cat([state[:, 1:2], ends[:, :-1]], 1)
    for reach in (1, 2, 4, 8, 16, 32, 64):
        carry = carry + NOTCH_POLE ** (_BLOCK * reach) * pad(carry, (reach, 0))[:, :-reach]
    output = ((sums + carry[..., None]) * decay).flatten(1)[:, :size]
    if state is None or lengths is None:
        return output
    last = lengths[:, None]
    # In digital silence the output would decay into the slow subnormal numbers, and stay there.
    latest = hardshrink(torch.cat([state[:, 1:2], output], 1).gather(1, last), 1e-30)
    return output, torch.cat([padded.gather(1, last), latest, torch.where(last == 0, state[:, 2:], 0)], 1)
