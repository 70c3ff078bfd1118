"""What the benchmarks run on."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

import torchheq

Job = Callable[[], object]
Size = tuple[int, int]  # Utterances, and the frames of the longest. The shortest may have half as many.

STANDARD = 32, 1000
SAMPLE_RATE = 8000


def random_lengths(size: Size, generator: torch.Generator) -> Tensor:
    batch, time = size
    lengths = torch.randint(time // 2, time + 1, (batch,), generator=generator)
    lengths[0] = time
    return lengths


def random_batch(size: Size = STANDARD, device: str = "cpu", width: int = 80) -> tuple[Tensor, Tensor]:
    """Random features in which a twentieth of the frames are tied at a floor, as silence would be."""
    generator = torch.Generator().manual_seed(0)
    lengths = random_lengths(size, generator)
    features = torch.randn(*size, width, generator=generator).clamp_(min=-1.645)
    return features.to(device), lengths.to(device)


@cache
def _recording() -> Tensor:
    speech = torchheq.audio.synthetic_speech()
    return torch.cat([row[:length] for row, length in zip(speech.waveforms, speech.lengths, strict=True)])


def speech_batch(size: Size, snr: float, seed: int = 0, rate: int = SAMPLE_RATE) -> tuple[Tensor, Tensor]:
    """Stretches of the package's synthetic speech in white noise, and their lengths in samples.

    A seed gives the same stretches at any ``snr``, in dB. ``rate`` is a multiple of 8000.
    """
    generator, recording = torch.Generator().manual_seed(seed), _recording()
    # The lengths are in proportion at any size, so that memory can be compared.
    frames = random_lengths((size[0], STANDARD[1]), generator) * size[1] // STANDARD[1]
    lengths = frames * (rate // 100) + 3 * rate // 200
    starts = torch.randint(len(recording), (len(lengths), 1), generator=generator)
    waveforms = recording[(starts + torch.arange(int(lengths[0])) // (rate // SAMPLE_RATE)) % len(recording)]
    noise = torch.randn(waveforms.shape, generator=generator)
    return waveforms + recording.std() * 10 ** (-snr / 20) * noise, lengths


@cache
def mfcc_batch(size: Size, snr: float, seed: int = 0) -> tuple[Tensor, Tensor]:
    """The 39 MFCCs of :func:`speech_batch`."""
    return torchheq.MFCC(SAMPLE_RATE)(*speech_batch(size, snr, seed))


def unpadded(batch: Tensor, lengths: Tensor) -> list[np.ndarray]:
    return [row[:length].cpu().numpy() for row, length in zip(batch, lengths.tolist(), strict=True)]


def with_backward(
    function: Callable[[Tensor], Tensor | Sequence[Tensor]], values: Tensor, parameters: Sequence[Tensor] = ()
) -> Job:
    """A job that calls ``function`` and then finds the gradients of its input and of ``parameters``."""
    leaf, incoming = values.detach().requires_grad_(), list[Tensor]()

    def run() -> object:
        outputs = function(leaf)
        outputs = [
            item for item in ([outputs] if isinstance(outputs, Tensor) else outputs) if item.requires_grad
        ]
        if not incoming:
            incoming.extend(map(torch.randn_like, outputs))
        return torch.autograd.grad(outputs, [leaf, *parameters], incoming)

    return run


def in_torch(job: Job) -> Job:
    """The same job on the plain torch back end."""

    def run() -> object:
        with torchheq.backend("torch"):
            return job()

    return run
