"""The analysis that ``MFCC`` and ``LogMel`` share: frames, spectra, mel filters and deltas."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.audio._filters import etsi_filters, kaldi_filters
from torchheq.audio._waveforms import as_batch, count_samples
from torchheq.functional.deltas import append_deltas
from torchheq.layers.base import Component

_FULL_SCALE = 32768.0
_ETSI_FLOOR = math.exp(-50)
_KALDI_FLOOR = torch.finfo(torch.float32).eps
_CPU_SAMPLES = 2**18
# Spectra are scaled up by this much, so that squaring a magnitude near ETSI's floor does not underflow.
_HEADROOM = 2.0**20


def _preemphasize(samples: Tensor) -> Tensor:
    return torch.sub(samples, pad(samples, (1, -1)), alpha=0.97)


def _etsi_log(values: Tensor) -> Tensor:
    """Floored logarithm, with no gradient far below the step of a 24-bit sample.

    In digital silence the offset filter's tail decays to the floor, and the true slope would reach 1e30.
    """
    logs = values.clamp_min(_ETSI_FLOOR).log()
    return torch.where(values > 1e-4, logs, logs.detach())


class Extractor(Component):
    """Base of the feature extractors. A subclass turns a batch of samples into static features."""

    _window: Tensor
    _filters: Tensor

    def __init__(
        self,
        sample_rate: int,
        *,
        style: str,
        num_mels: int,
        deltas: int,
        frame_length_ms: float,
        frame_shift_ms: float,
        low_frequency: float | None,
        high_frequency: float | None,
    ) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.num_mels = num_mels
        self.deltas = deltas
        self.frame_length_ms = frame_length_ms
        self.frame_shift_ms = frame_shift_ms
        self.low_frequency = low_frequency
        self.high_frequency = high_frequency

        self._frame_length = count_samples(sample_rate, frame_length_ms)
        self._frame_shift = count_samples(sample_rate, frame_shift_ms)
        self._fft_size = 1 << (self._frame_length - 1).bit_length()
        high = sample_rate / 2 if high_frequency is None else high_frequency
        low = (64.0 if style == "etsi" else 20.0) if low_frequency is None else low_frequency
        if style == "etsi":
            window = torch.hamming_window(self._frame_length, periodic=False, dtype=torch.float64)
            filters = etsi_filters(sample_rate, self._fft_size, num_mels, low, high)
        else:
            window = torch.hann_window(self._frame_length, periodic=False, dtype=torch.float64) ** 0.85
            filters = kaldi_filters(sample_rate, self._fft_size, num_mels, low, high)
        self.register_buffer("_window", window.float(), persistent=False)
        self.register_buffer("_filters", torch.tensor(filters, dtype=torch.float32), persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Extract features. Only whole frames are kept, so a clip shorter than one frame gives none.

        Args:
            waveforms: Samples in [-1, 1], shape ``(batch, sample)`` or ``(sample,)``.
            lengths: Valid samples of each waveform, shape ``(batch,)``. Padding may hold anything.

        Returns:
            Features of shape ``(batch, time, feature)`` with 0 in the padding, and their lengths in frames.
            One waveform gives ``(time, feature)`` and a scalar. Features are float32 unless the
            waveforms are float64.
        """
        samples, lengths = as_batch(waveforms, lengths)
        lengths = ((lengths - self._frame_length) // self._frame_shift + 1).clamp_min(0)
        with torch.autocast(samples.device.type, enabled=False):
            if samples.shape[1] < self._frame_length:
                statics = self._statics(pad(samples, (0, self._frame_length)))[:, :0]
            else:
                statics = self._statics(samples)
            features = append_deltas(statics, lengths, self.deltas)
        return (features, lengths) if waveforms.ndim == 2 else (features[0], lengths[0])

    def _statics(self, samples: Tensor) -> Tensor:
        raise NotImplementedError

    def _map_frames(self, function: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
        """Apply ``function`` to ``(batch, time, sample)`` frames; on the CPU, a cacheful at a time."""
        frames = samples.unfold(1, self._frame_length, self._frame_shift)
        if samples.device.type != "cpu" or torch.compiler.is_compiling():
            return function(frames)
        step = max(1, _CPU_SAMPLES // (self._fft_size * max(1, len(frames))))
        return torch.cat([function(part) for part in frames.split(step, 1)], 1)

    def _power(self, frames: Tensor, gain: float) -> Tensor:
        spectrum = torch.fft.rfft(frames * (gain * self._window.to(frames)), self._fft_size)
        real, imaginary = torch.view_as_real(spectrum).square().unbind(-1)
        return real + imaginary

    def _etsi_log_mel(self, samples: Tensor) -> Tensor:
        """Filter-bank outputs of samples whose offset has been removed."""
        filters = self._filters.to(samples) / _HEADROOM

        def analyze(frames: Tensor) -> Tensor:
            return self._power(frames, _FULL_SCALE * _HEADROOM).clamp_min(1e-37).sqrt() @ filters

        return _etsi_log(self._map_frames(analyze, _preemphasize(samples)))

    def _etsi_log_energy(self, samples: Tensor) -> Tensor:
        energy = self._map_frames(lambda frames: frames.square().sum(-1, keepdim=True), samples)
        return _etsi_log(energy * _FULL_SCALE**2)

    def _kaldi_log_mel(self, samples: Tensor) -> Tensor:
        filters = self._filters.to(samples)

        def analyze(frames: Tensor) -> Tensor:
            # The window is 0 at the first sample, so what precedes that sample does not matter.
            return self._power(_preemphasize(frames - frames.mean(-1, keepdim=True)), _FULL_SCALE) @ filters

        return self._map_frames(analyze, samples).clamp_min(_KALDI_FLOOR).log()
