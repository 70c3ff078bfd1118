"""The analysis that ``MFCC`` and ``LogMel`` share: frames, spectra, mel filters and deltas."""

import math
from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.audio._edges import mirror, mirror_chunk
from torchheq.audio._filters import etsi_filters, kaldi_filters
from torchheq.audio._warn import warn_once
from torchheq.audio._waveforms import Framing, check_waveforms
from torchheq.backends.dispatch import takes_shortcuts
from torchheq.backends.modes import is_differentiated, is_readable
from torchheq.core.arguments import check_choice, check_integer, check_number
from torchheq.core.module import Module
from torchheq.core.stream import Stream
from torchheq.functional.deltas import MAX_ORDER, append_deltas
from torchheq.functional.kaldi_mels import floored_log, kaldi_mels
from torchheq.functional.masks import Lengths, full_precision
from torchheq.functional.notch import notch, remove_offset
from torchheq.functional.products import matmul, widen_in_export
from torchheq.functional.spectra import map_parts, power, preemphasize, spectrum

FULL_SCALE = 32768.0
_TOO_LOUD = 32 * FULL_SCALE  # Mixing and filtering can take samples past full scale, but not 30 dB past it.
_MAX_MELS = 1024
_ETSI_FLOOR = math.exp(-50)
# Spectra are scaled up by this much, so that squaring a magnitude near ETSI's floor does not underflow.
_HEADROOM = 2.0**20
_DELTA_CONTEXT = 2


def _etsi_log(values: Tensor) -> Tensor:
    """Floored logarithm, with no gradient far below the step of a 24-bit sample.

    In digital silence the offset filter's tail decays to the floor, and the true slope would reach 1e30.
    """
    logs = values.clamp_min(_ETSI_FLOOR).log()
    if takes_shortcuts(values) and not is_differentiated(values):
        return logs
    return torch.where(values > 1e-4, logs, logs.detach())


class Extractor(Module):
    """Base of the feature extractors. A subclass turns a batch of samples into static features."""

    num_features: int
    _window: Tensor
    _filters: Tensor
    # Extractors that an earlier release pickled lack these.
    style = "etsi"
    snip_edges = True
    sample_scale = FULL_SCALE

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
        snip_edges: bool = True,
        sample_scale: float = FULL_SCALE,
    ) -> None:
        super().__init__()
        self.style = check_choice("style", style, ("etsi", "kaldi"))
        self._framing = Framing.from_durations(sample_rate, frame_length_ms, frame_shift_ms)
        self.sample_rate = int(sample_rate)
        self.num_mels = check_integer("num_mels", num_mels)
        self.deltas = check_choice("deltas", check_integer("deltas", deltas, 0), range(MAX_ORDER + 1))
        self.frame_length_ms = float(frame_length_ms)
        self.frame_shift_ms = float(frame_shift_ms)
        self.snip_edges = check_choice("snip_edges", snip_edges, (False, True))
        if not snip_edges and (style != "kaldi" or frame_length_ms < frame_shift_ms):
            raise ValueError(
                'snip_edges=False needs style="kaldi", and frames at least as long as their shift.'
            )
        self.sample_scale = check_number("sample_scale", sample_scale, positive=True)
        low = (64.0 if style == "etsi" else 20.0) if low_frequency is None else low_frequency
        high = sample_rate / 2 if high_frequency is None else high_frequency
        if isinstance(high, Real) and -sample_rate / 2 < high <= 0:
            high = sample_rate / 2 + high
        self.low_frequency = check_number("low_frequency", low)
        self.high_frequency = check_number("high_frequency", high)
        if not low < high <= sample_rate / 2:
            raise ValueError(
                f"low_frequency must be below high_frequency, and that at most {sample_rate / 2:g} Hz, "
                f"half the sample rate, but got {low:g} and {high:g}."
            )

        length, _, fft_size = self._framing
        too_many = (
            f"num_mels is {num_mels}, too many for a {fft_size}-point FFT. Use fewer, or longer frames."
        )
        if num_mels > min(fft_size // 2, _MAX_MELS):
            raise ValueError(too_many)
        window: Callable[..., Tensor]
        if style == "etsi":
            window, exponent = torch.hamming_window, 1.0
            filters = etsi_filters(sample_rate, fft_size, num_mels, low, high)
        else:
            window, exponent = torch.hann_window, 0.85
            filters = kaldi_filters(sample_rate, fft_size, num_mels, low, high)
        # The lowest of 128 filters can fall between two bins. Models are trained so, with those bands at the floor.
        if (~filters.any(0)).sum() > (num_mels // 16 if style == "kaldi" else 0):
            raise ValueError(too_many)
        self.register_constant("_window", lambda: window(length, False, dtype=torch.float64) ** exponent)
        self.register_constant("_filters", lambda: torch.from_numpy(filters))

    def forward(self, waveforms: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        """Extract features. By default only whole frames are kept, so a clip shorter than one frame gives none.

        Args:
            waveforms: Samples in [-1, 1], shape ``(batch, sample)`` or ``(sample,)``.
            lengths: Valid samples of each waveform, shape ``(batch,)``. Padding may hold anything.

        Returns:
            Features of shape ``(batch, time, feature)`` with 0 in the padding, and their lengths in frames.
            One waveform gives ``(time, feature)`` and a scalar. Features are float32 unless the
            waveforms are float64.
        """
        samples, lengths = check_waveforms(waveforms, lengths)
        self._check_level(samples)
        if not self.snip_edges:
            samples, lengths = mirror(samples, lengths, self._framing)
        lengths = self._framing.count_frames(lengths)
        with full_precision(samples.device.type):
            wide = widen_in_export(samples)
            wide = remove_offset(wide) if self.style == "etsi" and wide.numel() else wide
            features = self._append_deltas(self._statics_of_any(wide).to(samples.dtype), lengths)
        return (features, lengths) if waveforms.ndim == 2 else (features[0], lengths[0])

    def _look_ahead(self) -> int:
        return self._framing.length - 1 + self.deltas * _DELTA_CONTEXT * self._framing.shift

    def transform_chunk(self, samples: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        is_etsi, (length, shift, _) = self.style == "etsi", self._framing
        self._check_level(samples)
        if not self.snip_edges:
            samples, lengths = mirror_chunk(samples, lengths, self._framing, stream)
        if is_etsi:
            samples, following = notch(
                samples, lengths, stream._take_or_zeros(samples, (samples.shape[0], 3))
            )
            stream._keep(following.detach())
        # ETSI's pre-emphasis reads the sample before a frame.
        statics, counts = stream.frames(
            self._statics_of_any, samples, lengths, length, shift, before=int(is_etsi)
        )
        if not (reach := self.deltas * _DELTA_CONTEXT):
            return statics, counts
        return stream.slide(self._append_deltas, statics, counts, reach, reach)

    def _check_level(self, samples: Tensor) -> None:
        if is_readable(samples) and samples.numel():
            # Sound swings both ways, so one side tells its level.
            peak = (samples.detach() if samples.requires_grad else samples).max().item()
            if _TOO_LOUD < peak * self.sample_scale < math.inf:
                warn_once(
                    self,
                    "%s got samples as large as %.0f, but expects them within -%g and %g, so its features are too "
                    "high. If these are 16-bit values, divide them by 32768.",
                    type(self).__name__,
                    peak,
                    *[FULL_SCALE / self.sample_scale] * 2,
                )

    def _append_deltas(self, statics: Tensor, lengths: Tensor) -> Tensor:
        return append_deltas(statics, lengths, self.deltas, _DELTA_CONTEXT)

    def _statics(self, samples: Tensor) -> Tensor:
        """The features of each whole frame. For ETSI, the samples' offset has been removed."""
        raise NotImplementedError

    def _statics_of_any(self, samples: Tensor) -> Tensor:
        batch, size = samples.shape
        if batch == 0 or size < self._framing.length:
            # The FFT refuses empty input. One frame more, cut off again, keeps the result in the graph.
            extended = self._statics(pad(samples, (0, self._framing.length, 0, 1)))
            return extended[:batch, : max(0, (size - self._framing.length) // self._framing.shift + 1)]
        wide = widen_in_export(samples)
        return self._statics(samples) if wide is samples else self._statics(wide).to(samples.dtype)

    def _map_frames(self, function: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
        return map_parts(function, self._framing.cut(samples), self._framing.fft_size)

    def _etsi_log_mel(self, samples: Tensor) -> Tensor:
        """Filter-bank outputs of samples whose offset has been removed."""
        filters = self._filters.to(samples) / _HEADROOM
        window = self.sample_scale * _HEADROOM * self._window.to(samples)

        def analyze(frames: Tensor) -> Tensor:
            return matmul(
                power(spectrum(frames, window, self._framing.fft_size)).clamp_min(1e-37).sqrt(), filters
            )

        return _etsi_log(self._map_frames(analyze, preemphasize(samples)))

    def _etsi_log_energy(self, samples: Tensor) -> Tensor:
        energy = self._map_frames(lambda frames: frames.square().sum(-1, keepdim=True), samples)
        return _etsi_log(energy * self.sample_scale**2)

    def _kaldi_log_mel(self, samples: Tensor) -> Tensor:
        return kaldi_mels(samples, self._window, self._filters, self.sample_scale, self._framing.shift)

    def _kaldi_log_energy(self, samples: Tensor) -> Tensor:
        """The energy of each frame without its mean, before pre-emphasis and the window."""

        def analyze(frames: Tensor) -> Tensor:
            return (frames - frames.mean(-1, keepdim=True)).square().sum(-1, keepdim=True)

        return floored_log(self._map_frames(analyze, samples) * self.sample_scale**2)
