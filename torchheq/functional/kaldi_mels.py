"""Kaldi's log mel filter bank."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchheq.backends.constants import KALDI_FLOOR
from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.products import matmul
from torchheq.functional.spectra import map_parts, power, preemphasize, spectrum


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    samples = 1 + source.random(3, 200)
    samples[1, 50:100], samples[2, 150] = 0, math.nan
    yield samples, source.fractions(25), source.random(17, 5).relu(), 3.0, 10


def _shapes(
    samples: Tensor, window: Tensor, filters: Tensor, scale: float, shift: int
) -> list[tuple[int, ...]]:
    return [(samples.shape[0], (samples.shape[1] - window.shape[0]) // shift + 1, filters.shape[1])]


@operator(_examples, shapes=_shapes)
def kaldi_mels(samples: Tensor, window: Tensor, filters: Tensor, scale: float, shift: int) -> Tensor:
    """Return the log-mels of each whole frame.

    A frame loses its mean and is pre-emphasized and windowed. The filters sum its power spectrum, and the sums are
    floored before their logarithm. A back end may remember what it derives from ``window`` and ``filters``, so they
    must never be changed in place.

    Args:
        samples: Shape ``(batch, sample)``, with at least one frame.
        window: As long as a frame. Kaldi's starts at 0, so what precedes a frame does not matter.
        filters: Shape ``(bin, mel)``, for an FFT whose size is a power of two.
        scale: The samples are multiplied by this.
        shift: Samples between frames.
    """
    size, window, filters = 2 * (filters.shape[0] - 1), scale * window.to(samples), filters.to(samples)

    def analyze(frames: Tensor) -> Tensor:
        emphasized = preemphasize(frames - frames.mean(-1, keepdim=True))
        return matmul(power(spectrum(emphasized, window, size)), filters)

    return floored_log(map_parts(analyze, samples.unfold(1, window.shape[0], shift), size))


def floored_log(energies: Tensor) -> Tensor:
    """Kaldi's logarithm, which is finite in digital silence."""
    return energies.clamp_min(KALDI_FLOOR).log()
