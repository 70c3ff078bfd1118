"""Noise reduction by the minimum mean-square error log-spectral amplitude estimator."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.audio._waveforms import Framing, check_waveforms
from torchheq.core.arguments import check_number
from torchheq.core.module import Module
from torchheq.functional.lsa import SILENCE, lsa_gains
from torchheq.functional.masks import Lengths, frame_mask, full_precision
from torchheq.functional.spectra import cached_parts, power, spectrum

_SEARCHED_FRAMES = 200
_QUIET_SHARE = 4


class MMSELSA(Module):
    r"""Reduce additive noise, from waveform to waveform. It needs no fitting.

    Each bin of the short-time spectrum (Hamming windows of 25 ms every 10 ms) is multiplied by

    .. math:: G = P(\text{speech}) \min\left(1, \frac{\xi}{1 + \xi} e^{E_1(\nu) / 2}\right),
        \qquad \nu = \frac{\xi}{1 + \xi} \gamma,

    where :math:`\gamma` is its power over that of the noise, and :math:`\xi` is the a priori SNR, found by the
    decision-directed rule. :math:`E_1` is the exponential integral, and :math:`P(\text{speech})` is the probability
    that the bin holds speech, with a prior of 0.8. This is the enhancement of "Compensating acoustic
    mismatch using class-based histogram equalization for robust speech recognition" (EURASIP JASP, 2007).

    The noise estimate departs from that paper, so that no leading silence is needed. It starts from the
    quietest quarter of the first two seconds of sound, and each bin then follows the noise as far as speech
    is improbable there. Digital silence stays silent and is not taken for noise. A clip shorter than a frame
    gives no noise estimate, and comes out nearly unchanged. Gradients reach the waveforms through the gains too.

    It suits noise that changes slowly: the estimate rises by at most about 10 dB a second. A steady tone counts
    as noise, and so do the quietest sounds of a clip that has no pause.

    Args:
        sample_rate: Samples per second of the input.
        aggression: The gain applied is ``aggression * G + 1 - aggression``. 0 changes nothing, and the
            default lowers noise by at most 14 dB.

    Example:
        >>> hiss = 0.01 * torch.randn(2, 8000)
        >>> enhanced = MMSELSA(8000)(hiss)
        >>> enhanced.shape, bool(enhanced.std() < hiss.std() / 3)
        (torch.Size([2, 8000]), True)
    """

    _causal_alternative = (
        "Leave it out, and follow the extractor with a causal layer such as LearnableHEQ(39, window=300)."
    )
    _analysis: Tensor
    _synthesis: Tensor

    def __init__(self, sample_rate: int, *, aggression: float = 0.8) -> None:
        super().__init__()
        self._framing = Framing.from_durations(sample_rate, 25.0, 10.0)
        self.sample_rate = int(sample_rate)
        self.aggression = check_number("aggression", aggression)
        if aggression > 1:
            raise ValueError(f"aggression must be at most 1, but got {aggression}.")
        length, shift, _ = self._framing
        self._overlap = -(-length // shift)

        window = torch.hamming_window(length, periodic=False, dtype=torch.float64, device="cpu")
        hops = pad(window, (0, self._overlap * shift - length)).view(self._overlap, shift)
        self.register_constant("_analysis", lambda: window)
        self.register_constant("_synthesis", lambda: hops / hops.square().sum(0))

    def forward(self, waveforms: Tensor, lengths: Lengths = None) -> Tensor:
        """Enhance each waveform by itself.

        Args:
            waveforms: Samples in [-1, 1], shape ``(batch, sample)`` or ``(sample,)``.
            lengths: Valid samples of each waveform, shape ``(batch,)``. Padding may hold anything.

        Returns:
            Waveforms of the same shape and dtype, with no delay and with 0 in the padding.
        """
        samples, lengths = check_waveforms(waveforms, lengths)
        if samples.numel() == 0:
            return waveforms.clone()
        size = samples.shape[1]
        # With this margin, every sample lies under a full set of overlapping frames.
        margin = (self._overlap - 1) * self._framing.shift
        frames = self._framing.cut(pad(samples, (margin, margin + self._framing.length)))
        with full_precision(samples.device.type):
            noise = self._initial_noise(frames[:, self._overlap - 1 :], self._framing.count_frames(lengths))
            enhanced = self._enhance(frames, noise)[:, margin : margin + size]
        return torch.where(frame_mask(lengths, size), enhanced, 0).to(waveforms.dtype).view_as(waveforms)

    def _initial_noise(self, frames: Tensor, counts: Tensor) -> Tensor:
        """Average the spectra of the quietest among each waveform's first whole frames of sound."""
        level = torch.linalg.vector_norm(frames.detach(), dim=-1)
        searched = frame_mask(counts, frames.shape[1]) & (level.square() > SILENCE)
        searched = searched & (searched.cumsum(1) <= _SEARCHED_FRAMES)
        order = level.masked_fill(~searched, torch.inf).argsort(dim=1, stable=True)
        order = order[:, : _SEARCHED_FRAMES // _QUIET_SHARE]
        quietest = frames[torch.arange(len(frames), device=frames.device)[:, None], order]
        spectra = power(spectrum(quietest, self._analysis, self._framing.fft_size))
        num_quiet = (searched.sum(1) + _QUIET_SHARE - 1) // _QUIET_SHARE
        total = torch.where(frame_mask(num_quiet, order.shape[1])[..., None], spectra, 0).sum(1)
        return (total / num_quiet.clamp_min(1)[:, None]).clamp_min(SILENCE)

    def _enhance(self, frames: Tensor, noise: Tensor) -> Tensor:
        """Filter the frames and overlap-add them."""
        synthesis = self._synthesis.to(frames)
        speech = torch.zeros_like(noise)
        tail = frames.new_zeros(len(frames), self._overlap - 1, self._framing.shift)
        pieces = []
        for part in cached_parts(frames, self._framing.fft_size):
            noisy = spectrum(part, self._analysis, self._framing.fft_size)
            gains, noise, speech = lsa_gains(power(noisy), noise, speech)
            filtered = torch.fft.irfft(noisy * (self.aggression * gains + (1 - self.aggression)))
            count = part.shape[1]
            total = pad(tail, (0, 0, 0, count))
            for index, hop in enumerate(filtered[..., : self._framing.length].split(self._framing.shift, -1)):
                width = hop.shape[-1]
                total[:, index : index + count, :width].addcmul_(hop, synthesis[index, :width])
            pieces.append(total[:, :count])
            tail = total[:, count:]
        return torch.cat(pieces, 1).flatten(1)
