"""HEQ as a gain on the spectrum, for a frozen model that takes samples."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.audio._band_curves import NUM_QUANTILES, Mismatch, mismatch, quantiles_of
from torchheq.audio._filters import kaldi_filters
from torchheq.audio._training_audio import ExtractedFeatures, is_one_item
from torchheq.audio._waveforms import Framing, check_chunk, check_waveforms
from torchheq.backends.modes import is_readable
from torchheq.core.arguments import check_integer, check_number
from torchheq.core.fittable import Fittable
from torchheq.core.frames import Frames, Tensors
from torchheq.core.module import device_of
from torchheq.core.stream import CannotStream, Final, State, Stream, advance, deliver, stream_method
from torchheq.core.training_data import TrainingData
from torchheq.functional.curve import curve
from torchheq.functional.curves import Shape, interpolate, midpoints
from torchheq.functional.masks import Lengths, frame_mask, full_precision
from torchheq.functional.products import matmul
from torchheq.functional.spectra import cached_parts, power

CLEAN_SPEECH = Path(__file__).parents[1] / "weights" / "clean-speech.txt"

_NUM_BANDS, _TOP_HERTZ = 80, 8000
_HOP_MS, _OVERLAP = 8.0, 4
_BEFORE, _AFTER = 2, 1  # The other frames in the average that gives a frame's level.
_SILENCE = 1e-16  # A band's power, far below that of 24-bit rounding.
_TOO_LOUD = 32  # Mixing and filtering can take samples past full scale, but not 30 dB past it.
_NEPERS = math.log(10) / 20  # In a decibel.


class WaveformHEQ(Fittable):
    r"""Make audio sound to a frozen model more like clean speech, from waveform to waveform.

    The level :math:`x` of each of 80 mel bands is measured in decibels, every 8 ms. HEQ would replace it by
    :math:`G^{-1}(F(x))`, where :math:`F` is the band's CDF and :math:`G` that of clean speech. The difference is
    applied to the short-time spectrum as a gain, in two parts:

    .. math:: g(x) = c \, s + \text{strength} \cdot \operatorname{clip}\left(G^{-1}(F(x)) - x - s, -20, 0\right).

    The shift :math:`s` brings the band's loudest frames to the reference's, by at most 30 dB, and so undoes a
    microphone or a loudspeaker. The factor :math:`c` is the share of the shifts' variance over the bands that a voice
    alone would not explain. The second part lowers the quieter frames, which noise and reverberation have raised.

    With no ``fit``, :math:`F` is each utterance's own. After ``fit`` it is that of one domain, such as a site or a
    device, and the module can ``stream``.

    To do no harm, the gain is applied only as far as the audio is further from the reference than ordinary clean
    speech is, so most clean utterances come out unchanged. A band's pauses never gain more than its speech, digital
    silence stays silent and out of the CDFs, and a band that is empty or holds only steady noise is neither raised
    nor stretched. The output has the input's level: for each utterance with no fit, and roughly, over the domain,
    with one. It does not clip. Gradients reach the waveforms through the gains too.

    Args:
        sample_rate: Samples per second, at least 8000. The bands reach up to 8 kHz, and higher frequencies get the
            gain of the top band.
        strength: From 0, which leaves only the shift, to 1, which lowers quiet frames by up to 20 dB.

    Attributes:
        reference: The quantiles of clean speech's levels, shape ``(band, quantile)``. The built-in ones are
            LibriSpeech's.
        quantiles: The fitted domain's, likewise.

    Example:
        >>> waveforms, lengths, _, rate = torchheq.audio.synthetic_speech()
        >>> noisy = waveforms[:4] + 0.02 * torch.randn(waveforms[:4].shape)
        >>> WaveformHEQ(rate)(noisy, lengths[:4]).shape == noisy.shape
        True
        >>> WaveformHEQ(rate).fit((noisy, lengths[:4])).delay_ms
        40.0
    """

    reference: Tensor
    quantiles: Tensor
    _window: Tensor
    _filters: Tensor
    _spreading: Tensor
    _noise_rise: Tensor

    def __init__(self, sample_rate: int, *, strength: float = 0.5) -> None:
        sample_rate = check_integer("sample_rate", sample_rate, 8000)
        hop = Framing.from_durations(sample_rate, _HOP_MS, _HOP_MS).shift
        size = _OVERLAP * hop
        filters = kaldi_filters(sample_rate, size, _NUM_BANDS, 0, _TOP_HERTZ)
        filters = filters[:, filters.any(0) & (filters[-1] < 1e-9)]  # The bands that end below half the rate.
        super().__init__(filters.shape[1], needs_fit=True)
        self.sample_rate, self._hop = sample_rate, hop
        self.strength = check_number("strength", strength)
        if strength > 1:
            raise ValueError(f"strength must be at most 1, but got {strength}.")

        self.register_constant("_window", lambda: (torch.hann_window(size, dtype=torch.float64) / 2).sqrt())
        self.register_constant("_filters", lambda: torch.tensor(filters / filters.sum(0)))
        self.register_constant("_spreading", lambda: torch.tensor(_spreading(filters)))
        self.register_constant("_noise_rise", lambda: torch.tensor(_noise_rise(filters)))
        self.register_state("reference", torch.tensor(_clean_speech()[: self.num_features]))
        self.register_state("quantiles", torch.zeros(filters.shape[1], NUM_QUANTILES))

    def forward(self, waveforms: Tensor, lengths: Lengths = None) -> Tensor:
        """Equalize each waveform by itself.

        Args:
            waveforms: Samples in [-1, 1], shape ``(batch, sample)`` or ``(sample,)``.
            lengths: Valid samples of each waveform, shape ``(batch,)``. Padding may hold anything.

        Returns:
            Waveforms of the same shape and dtype, with no delay and with 0 in the padding.
        """
        samples, lengths = check_waveforms(waveforms, lengths)
        if samples.numel() == 0:
            return waveforms.clone()
        valid = frame_mask(lengths, samples.shape[1])
        with full_precision(samples.device.type):
            if self._has_domain():
                hops = self._match_domain(pad(samples, (0, self._reach - 1)))
                output = torch.where(valid, hops.flatten(1)[:, : samples.shape[1]], 0)
            else:
                output = self._match_utterances(samples, lengths, valid)
        return output.to(waveforms.dtype).view_as(waveforms)

    def fit(self, data: Iterable[Any], *, reference: Iterable[Any] | None = None, **options: Any) -> Self:
        """Measure one domain, in one pass and in memory that does not grow. If this fails, nothing changes.

        The domain's quantiles are the mean of its utterances', weighted by their lengths. The curves then depend on
        the level, so later audio must come at the same recording gain.

        Args:
            data: Waveforms of the domain, in any form that :meth:`FrontEnd.fit` takes. Five minutes are enough.
            reference: Waveforms like those that the model was trained on. None keeps the present reference.
            **options: ``seed`` and ``distributed``, as in :meth:`FrontEnd.fit`.

        Returns:
            This module.
        """
        wanted = self.reference if reference is None else self._measure(reference, options)
        items = [data] if is_one_item(data) else data
        super().fit(ExtractedFeatures("data", items, self._training_levels, device_of(self)), **options)
        self.reference.copy_(wanted)
        return self

    def fit_reference(self, reference: Iterable[Any], **options: Any) -> Self:
        """Replace the built-in statistics of clean speech, with or without a domain. See :meth:`fit`."""
        self.reference.copy_(self._measure(reference, options))
        return self

    def distance(self, waveforms: Tensor, lengths: Lengths = None) -> Tensor:
        """How far each waveform is from the reference, as a multiple of what ordinary clean speech may reach.

        This ignores any fitted domain. With no fit, a waveform at 1 or below comes out unchanged.

        Returns:
            Shape ``(batch,)``, or a scalar for one waveform.
        """
        samples, lengths = check_waveforms(waveforms, lengths)
        with full_precision(samples.device.type):
            levels = self._levels(self._spectra(pad(samples, (0, self._reach))))
            distances = self._compare(*self._own_quantiles(levels, lengths)).distance
        return distances if waveforms.ndim == 2 else distances[0]

    @stream_method
    def stream(
        self,
        chunk: Tensor,
        state: State | None = None,
        final: Final = False,
        *,
        lengths: Lengths = None,
        return_lengths: bool = False,
    ) -> tuple[Any, ...]:
        """Take the next samples of each stream, and return those that are finished, at most 40 ms late.

        However the samples are cut, the outputs join up to that of ``forward``. The arguments are those of
        :meth:`FrontEnd.stream`.

        Raises:
            RuntimeError: If the module has not been fitted to a domain.
        """
        self._look_ahead()
        samples, counts = check_chunk(chunk, lengths)
        output, finished, state = advance(self._step, samples, counts, state, final)
        return deliver(output.to(chunk.dtype), finished, state, counts, chunk.ndim == 2, return_lengths)

    @property
    def delay_ms(self) -> float | None:
        """The most audio from a sample until ``stream`` gives it, or None until a domain is fitted."""
        return 1000 * self._reach / self.sample_rate if self._has_domain() else None

    @property
    def is_fitted(self) -> bool:
        """Whether the module can be called, which it can before ``fit`` too. Only a damaged state cannot."""
        return not self._claims_domain() or self._has_state()

    def reference_curve(self, probabilities: Tensor) -> Tensor:
        """The reference's level in decibels at ``(n,)`` probabilities, shape ``(n, band)``."""
        knots = midpoints(NUM_QUANTILES).expand_as(self.reference)
        return interpolate(probabilities[:, None].to(self.reference), knots, self.reference)

    def learn(self, data: TrainingData) -> None:
        def chunks() -> Iterator[Tensors]:
            for batch in data.batches():
                present = frame_mask(batch.lengths, batch.features.shape[1]) & ~batch.features[..., 0].isnan()
                yield batch.keys, quantiles_of(batch.features.nan_to_num(), present), present.sum(1)

        total, count = Frames(chunks, data.distributed, "is digital silence").total(
            lambda tables, counts: ((tables.double() * counts[:, None, None]).sum(0), counts.sum())
        )
        if not count:
            raise ValueError("Cannot fit: the audio is all digital silence.")
        self.quantiles.copy_(total / count)

    def transform_chunk(self, samples: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        held = stream.recall(lengths.new_zeros(len(lengths)))
        arrived = held + lengths
        # Silence follows the end, as it does offline, and pushes out what is held.
        if stream.final is not None:
            samples = pad(
                torch.where(frame_mask(lengths, samples.shape[1]), samples, 0), (0, self._reach - 1)
            )
            lengths = lengths + stream.final * (self._reach - 1)
        before = (_OVERLAP - 1 + _BEFORE) * self._hop
        hops, counts = stream.frames(
            self._match_domain, samples, lengths, self._reach, self._hop, before=before
        )
        counts = (counts * self._hop).minimum(arrived)
        stream.replace(held, arrived - counts)
        return hops.flatten(1), counts

    @property
    def _reach(self) -> int:
        """The samples, from a hop's first, that decide its output."""
        return (_OVERLAP + _AFTER) * self._hop

    def _look_ahead(self) -> int:
        if not self._has_domain():
            raise CannotStream.because(self, "Fit it to a domain first, by .fit(field_audio).")
        return self._reach - 1

    def _claims_domain(self) -> bool:
        return bool(self.fitted) if is_readable(self.fitted) else self._ready

    def _has_domain(self) -> bool:
        if claimed := self._claims_domain():
            self._require_fit()
        return claimed

    def _measure(self, reference: Iterable[Any], options: dict[str, Any]) -> Tensor:
        try:
            return (
                WaveformHEQ(self.sample_rate).to(device_of(self) or "cpu").fit(reference, **options).quantiles
            )
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the reference: {error}") from None

    def _training_levels(self, waveforms: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """The levels that count, with NaN in the other frames."""
        samples, lengths = check_waveforms(waveforms, lengths)
        if not samples.isfinite().all():
            raise ValueError("it has a NaN or an infinity. Replace it, or leave out that waveform.")
        _check_scale(samples)
        if waveforms.ndim == 2 and len(samples) > samples.shape[1] and samples.shape[1] < self._reach:
            raise ValueError(
                f"its shape, {tuple(samples.shape)}, looks like that of features. Pass waveforms."
            )
        levels, present = self._sounding(self._levels(self._spectra(pad(samples, (0, self._reach)))), lengths)
        levels = torch.where(present[..., None], levels, torch.nan)
        return levels if waveforms.ndim == 2 else levels[0], torch.full_like(lengths, levels.shape[1])

    def _match_domain(self, samples: Tensor) -> Tensor:
        """The ``(batch, hop, sample)`` output for each hop whose whole reach is in ``samples``."""
        _check_scale(samples)
        spectra, quantiles = self._spectra(samples), self.quantiles.to(samples)[None]
        gains = self._gains(self._compare(quantiles, None), quantiles)
        hops = self._filter(spectra, self._levels(spectra), quantiles[0], gains[0], limit=True)
        return hops[:, :-_AFTER]

    def _match_utterances(self, samples: Tensor, lengths: Tensor, valid: Tensor) -> Tensor:
        spectra = self._spectra(pad(samples, (0, self._reach)))
        levels = self._levels(spectra)
        quantiles, seconds = self._own_quantiles(levels, lengths)
        found = self._compare(quantiles, seconds)
        hops = self._filter(spectra, levels, quantiles, self._gains(found, quantiles), limit=False)
        output = torch.where(valid, hops.flatten(1)[:, : samples.shape[1]], 0)

        before, after = (x.square().sum(1, keepdim=True) + _SILENCE for x in (samples, output))
        ceiling, peak = (x.abs().amax(1, keepdim=True) for x in (samples, output))
        scale = (before / after).sqrt().minimum(ceiling.clamp(min=1) / peak.clamp(min=1e-6))
        return torch.where((found.distance[:, None] <= 1) & (before < torch.inf), samples, output * scale)

    def _compare(self, quantiles: Tensor, seconds: Tensor | None) -> Mismatch:
        return mismatch(quantiles, self.reference.to(quantiles), self._noise_rise.to(quantiles), seconds)

    def _gains(self, found: Mismatch, quantiles: Tensor) -> Tensor:
        widths = self._spreading.to(quantiles).sum(1, keepdim=True)
        return found.gains(self.strength, widths * 10 ** (quantiles / 10))

    def _own_quantiles(self, levels: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each utterance's quantiles, and its seconds of sound."""
        levels, present = self._sounding(levels, lengths)
        return quantiles_of(levels, present), present.sum(1).to(levels.dtype) * (2 * _HOP_MS / 1000)

    def _sounding(self, levels: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Every other frame, since neighbours overlap, and whether each is neither padding nor digital silence."""
        levels = levels[:, _OVERLAP - 1 :: 2]
        within = frame_mask((lengths // self._hop - _OVERLAP) // 2 + 1, levels.shape[1])
        return levels, within & (levels.detach().amax(2) > 10 * math.log10(2 * _SILENCE))

    def _spectra(self, samples: Tensor) -> list[Tensor]:
        """The short-time spectra, in parts along time. The first frame ends with the first hop."""
        size, window = _OVERLAP * self._hop, self._window.to(samples)
        frames = pad(samples, (size - self._hop, 0)).unfold(1, size, self._hop)
        return [torch.fft.rfft(part * window) for part in cached_parts(frames, size)]

    def _levels(self, spectra: list[Tensor]) -> Tensor:
        """The ``(batch, time, band)`` decibels of each frame's power, summed with its neighbours'."""
        powers = [power(part) for part in spectra]
        bands = torch.cat([matmul(part, self._filters.to(part)) for part in powers], 1)
        padded, time = pad(bands, (0, 0, _BEFORE, _AFTER)), bands.shape[1]
        total = sum(
            (padded[:, start : start + time] for start in range(1, _BEFORE + _AFTER + 1)), padded[:, :time]
        )
        return 10 * (total + _SILENCE).log10()

    def _filter(
        self, spectra: list[Tensor], levels: Tensor, knots: Tensor, gains: Tensor, limit: bool
    ) -> Tensor:
        """Apply the curves through ``gains`` at ``knots``, and overlap-add the frames into whole hops."""
        counts = torch.full(levels.shape[:1], levels.shape[1], device=levels.device)
        decibels = curve(levels, counts, int(Shape.KNOTS), torch.cat([knots, gains], -1), 0.0)
        factors = (_NEPERS * decibels).exp().split([part.shape[1] for part in spectra], 1)
        window, spreading = self._window.to(levels), self._spreading.to(levels)
        # The overlapping frames' allowances add up to 1, so frames that keep within them cannot clip.
        allowance = 0.9 * window.square() + 0.1 / _OVERLAP
        tail, pieces = levels.new_zeros(len(levels), _OVERLAP - 1, self._hop), []
        for part, factor in zip(spectra, factors, strict=True):
            frames = torch.fft.irfft(part * matmul(factor, spreading)) * window
            if limit:
                frames = frames / (frames.abs() / allowance).amax(2, keepdim=True).clamp(min=1)
            count = part.shape[1]
            total = pad(tail, (0, 0, 0, count))
            for index, hop in enumerate(frames.split(self._hop, 2)):
                total[:, index : index + count] += hop
            pieces.append(total[:, :count])
            tail = total[:, count:]
        return torch.cat(pieces, 1)[:, _OVERLAP - 1 :]


def _check_scale(samples: Tensor) -> None:
    """A domain's curves and its limiter hold at one scale, and would ruin floats with the range of integers."""
    if is_readable(samples) and samples.numel() and _TOO_LOUD < (peak := samples.amax().item()) < math.inf:
        raise ValueError(
            f"samples must be in [-1, 1], but reach {peak:.0f}. If these are 16-bit values, divide them by 32768."
        )


@cache
def _clean_speech() -> np.ndarray:
    return np.loadtxt(CLEAN_SPEECH)


def _spreading(filters: np.ndarray) -> np.ndarray:
    """The ``(band, bin)`` weights that interpolate between the bands' gains, and hold the outer ones."""
    weights, centres = filters.T.copy(), filters.argmax(0)
    weights[0, : centres[0]] = weights[-1, centres[-1] + 1 :] = 1
    return weights / weights.sum(0)


def _noise_rise(filters: np.ndarray) -> np.ndarray:
    """The decibels from the median to the top quantile of steady noise, which fall as a band takes in more bins."""
    num_bins = filters.sum(0) ** 2 / np.square(filters).sum(0)
    return 10 * np.log10(1 + 2.75 / np.sqrt(0.6 + num_bins))
