"""The curves of ``WaveformHEQ``: from the quantiles of each band's level to the gain at each of them.

Everything is in decibels, and a table has the shape ``(batch, band, quantile)``. Plain HEQ would add
``reference - quantiles``. We split that into a *shift*, which is the same at all levels and brings the band's loud
frames to the reference's, and the rest, which is the *depth* that its quieter frames lack. A channel changes only
the first. Noise and reverberation fill the valleys, and so change the second.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchheq.functional.sort import sort_frames

NUM_QUANTILES = 32
_LOUD = slice(-4, None)  # The quantiles from 0.89 up are speech even in a recording that is mostly pauses.

_MAX_SHIFT = 30.0
_MAX_DEPTH = 20.0  # Deeper valleys harm recognizers that cope with noise by themselves.
_EMPTY_SHIFT = 40.0, 50.0  # A band that lacks this much holds only leakage and rounding.
_EMPTY_RISE = 1.1, 1.6  # From a band's median to its top, as a multiple of what steady noise shows.
_SPEECH_RISE = 1.5, 1.9  # The same, in the four bands where it is largest.

# What ordinary clean speech may reach: the standard deviation of its bands' shifts, and their mean depth.
_ORDINARY_SPREAD, _ORDINARY_DEPTH = 7.0, 3.5
_VOICE_SPREAD = 3.5  # This much of the spread comes from the voice and the words, and not from the channel.
_FAR = 1.5  # The gains grow from nothing at the ordinary distance to their whole at this multiple of it.
_SHORT_SECONDS = 1.0  # A word strays further than a sentence. At this length the variance is doubled.
_DOMAIN_ALLOWANCE = 0.5  # The mean of many utterances strays less than one.


class Mismatch(NamedTuple):
    """How some audio differs from the reference."""

    shift: Tensor  # (batch, band, 1), without the overall level and the share that the voice explains.
    depth: Tensor  # (batch, band, quantile), at most 0.
    occupied: Tensor  # (batch, band, 1), from 0 for an empty band to 1.
    distance: Tensor  # (batch,), as a multiple of what ordinary clean speech may reach.

    def gains(self, strength: float, powers: Tensor) -> Tensor:
        """The table of gains. It keeps the sum of ``powers``, which are the audio's at its quantiles."""
        gains = self.shift.clamp(-_MAX_SHIFT, _MAX_SHIFT) + strength * self.depth.clamp(min=-_MAX_DEPTH)
        gains = gains * _ramp(self.distance, 1, _FAR)[:, None, None]
        after = powers * 10 ** (self._spare_empty_bands(gains) / 10)
        level = 10 * (powers.sum((1, 2), keepdim=True) / after.sum((1, 2), keepdim=True)).log10()
        return self._spare_empty_bands(gains + level)

    def _spare_empty_bands(self, gains: Tensor) -> Tensor:
        """An empty band gets one gain at all levels. That may lower its noise, but never raises it."""
        constant = gains.mean(2, keepdim=True).clamp(max=0)
        return constant + self.occupied * (gains - constant)


def quantiles_of(levels: Tensor, present: Tensor) -> Tensor:
    """The table of the ``(batch, time, band)`` levels whose frames are ``present``. With none it is 0."""
    counts = present.sum(1, keepdim=True)
    ordered = sort_frames(levels, present[..., None]).mT
    probabilities = (
        torch.arange(NUM_QUANTILES, device=levels.device, dtype=levels.dtype) + 0.5
    ) / NUM_QUANTILES
    last = (counts - 1).clamp(min=0)
    position = (probabilities * counts - 0.5).clamp(min=0).minimum(last)
    lower = position.long()
    low, high = (
        torch.where(counts[:, None] > 0, ordered.gather(2, index[:, None].expand(-1, levels.shape[2], -1)), 0)
        for index in (lower, (lower + 1).minimum(last))
    )
    return low + (high - low) * (position - lower)[:, None]


def mismatch(quantiles: Tensor, reference: Tensor, noise_rise: Tensor, seconds: Tensor | None) -> Mismatch:
    """Compare tables.

    Args:
        quantiles: The audio's table.
        reference: Clean speech's, without the batch.
        noise_rise: How far steady noise rises above its median in each band.
        seconds: Each utterance's length, or None for a whole domain.
    """
    lacking = reference - quantiles
    shift = lacking[..., _LOUD].mean(2, keepdim=True)
    # Quiet frames are never raised. Audio that has more pauses than the reference, or cleaner ones, keeps them.
    depth = (lacking - shift).clamp(max=0)
    shift = shift - shift.sort(1).values[:, shift.shape[1] // 2, None]
    rise = (quantiles[..., -1:] - quantiles[..., NUM_QUANTILES // 2, None]) / noise_rise[:, None]
    occupied = _ramp(rise, *_EMPTY_RISE) * (1 - _ramp(shift, *_EMPTY_SHIFT))
    num_occupied = occupied.sum(1, keepdim=True).clamp(min=1)

    def over_bands(values: Tensor) -> Tensor:
        return (occupied * values).sum(1, keepdim=True) / num_occupied

    spread = (over_bands((shift - over_bands(shift)).square()) + 1e-6).sqrt()
    mean_depth = -over_bands(depth.mean(2, keepdim=True))
    distance = (spread / _ORDINARY_SPREAD).maximum(mean_depth / _ORDINARY_DEPTH).flatten()
    # A few bands of steady noise seem occupied by chance, but none clearly. Without speech, nothing is done.
    distance = distance * _ramp(rise.flatten(1).topk(4).values.mean(1), *_SPEECH_RISE)
    allowance = (
        _DOMAIN_ALLOWANCE if seconds is None else (1 + _SHORT_SECONDS / seconds.clamp(min=0.01)).sqrt()
    )
    # The shifts shrink as James and Stein's estimates do, so a voice that only has a colour of its own keeps it.
    channel_share = (1 - (_VOICE_SPREAD * allowance / spread.flatten()).square()).clamp(min=0)
    return Mismatch(shift * channel_share[:, None, None], depth, occupied, distance / allowance)


def _ramp(values: Tensor, start: float, stop: float) -> Tensor:
    return ((values - start) / (stop - start)).clamp(0, 1)
