"""Kaldi's filter bank, up to its logarithm."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.products import matmul
from torchheq.functional.spectra import map_parts, power, preemphasize, spectrum


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield 1 + source.random(2, 200), source.fractions(25), source.random(17, 5).relu(), 10


def _shapes(samples: Tensor, window: Tensor, filters: Tensor, shift: int) -> list[tuple[int, ...]]:
    return [(samples.shape[0], (samples.shape[1] - window.shape[0]) // shift + 1, filters.shape[1])]


@operator(_examples, shapes=_shapes)
def kaldi_mels(samples: Tensor, window: Tensor, filters: Tensor, shift: int) -> Tensor:
    """Each whole frame loses its mean and is pre-emphasized and windowed, and the filters sum its power spectrum.

    Args:
        samples: Shape ``(batch, sample)``, with at least one frame.
        window: As long as a frame. Kaldi's starts at 0, so what precedes a frame does not matter.
        filters: Shape ``(bin, mel)``, for an FFT whose size is a power of two.
        shift: Samples between frames.
    """
    size = 2 * (filters.shape[0] - 1)

    def analyze(frames: Tensor) -> Tensor:
        emphasized = preemphasize(frames - frames.mean(-1, keepdim=True))
        return matmul(power(spectrum(emphasized, window, size)), filters)

    return map_parts(analyze, samples.unfold(1, window.shape[0], shift), size)
