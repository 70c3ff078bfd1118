"""Mel-frequency cepstral coefficients, as in the Aurora experiments or as in Kaldi."""

from typing import Literal

import torch
from torch import Tensor

from torchheq.audio._extractor import FULL_SCALE, Extractor
from torchheq.core.arguments import check_choice, check_integer
from torchheq.functional.cepstra import dct_matrix
from torchheq.functional.deltas import append_kaldi_deltas
from torchheq.functional.products import matmul


class MFCC(Extractor):
    r"""The cepstra of the Aurora front end (ETSI ES 201 108) or of Kaldi, batched and differentiable.

    Samples are put on the 16-bit scale, freed of their DC offset by a notch filter, pre-emphasized and cut into
    Hamming-windowed frames. Mel filters sum the FFT's magnitude, and their logarithms :math:`f_k` give
    :math:`c_i = \sum_{k=1}^{K} f_k \cos(\pi i (k - 1/2) / K)`. Logarithms are floored at -50, so digital
    silence, in which all samples are 0, gives finite values and a gradient of 0.

    The defaults follow the standard at 8 and 16 kHz, except that c0 comes first. Other rates keep the same
    durations. A frame holds c0 to c12, then their deltas, then their accelerations.

    ``style="kaldi"`` takes Kaldi's filter bank (see :class:`LogMel`), an orthonormal cosine transform and the
    deltas of ``add-deltas``. The other options keep their defaults, so ``compute-mfcc-feats --dither=0`` is
    ``MFCC(16000, style="kaldi", energy=True, lifter=22, deltas=0)``.

    By default only whole frames come out, ``1 + (samples - frame length) // shift`` of them, and durations round
    down to whole samples. HTK puts c0 last, and ETSI's own framing at 11 kHz is not reproduced. The ETSI style is
    tested against its equations, and the Kaldi style against Kaldi's programs.

    No dither is added. Digital silence does not disturb ranks, but it does distort means and variances, so add faint
    noise to such audio before :class:`CMVN`, or before fitting a layer. When digital silence follows speech, the notch
    filter's output takes several seconds to decay. Filter outputs below 0.0001 on the 16-bit scale pass no gradient. A
    NaN among the samples makes that utterance's features NaN from about there on, or in Kaldi's style only around it.

    Args:
        sample_rate: Samples per second of the input. For audio at another rate, see :class:`Resample`.
        num_cepstra: Number of static features, c0 included.
        num_mels: Number of filters, :math:`K`.
        style: ``"etsi"`` or ``"kaldi"``.
        energy: If true, put the frame's log energy in the place of c0.
        lifter: Length of HTK's sinusoidal lifter, usually 22, or 0 for none.
        deltas: 0 gives the static features alone, 1 appends deltas, and 2 accelerations as well.
        frame_length_ms: Duration of a frame.
        frame_shift_ms: Time between frames.
        low_frequency: Lower edge of the filters in Hz; by default 64 for ETSI and 20 for Kaldi.
        high_frequency: Upper edge in Hz; by default half the sample rate. As in Kaldi, a value of 0 or less is
            added to half the sample rate.
        snip_edges: Kaldi's option of that name. True keeps only whole frames. False mirrors the ends of the waveform,
            so that there is one frame for every shift, and needs ``style="kaldi"``.
        sample_scale: The samples are multiplied by this. The default puts [-1, 1] on the 16-bit scale, as Kaldi
            and WeNet do. Pass 1 to match lhotse and icefall, which leave the samples as they are.

    Attributes:
        num_features: Size of an output frame.

    Example:
        >>> features, lengths = MFCC(8000)(torch.zeros(2, 8000), torch.tensor([8000, 4000]))
        >>> features.shape, lengths
        (torch.Size([2, 98, 39]), tensor([98, 48]))
    """

    _later_arguments = ("style", "snip_edges", "sample_scale")
    _dct: Tensor

    def __init__(
        self,
        sample_rate: int,
        *,
        num_cepstra: int = 13,
        num_mels: int = 23,
        style: Literal["etsi", "kaldi"] = "etsi",
        energy: bool = False,
        lifter: int = 0,
        deltas: int = 2,
        frame_length_ms: float = 25.0,
        frame_shift_ms: float = 10.0,
        low_frequency: float | None = None,
        high_frequency: float | None = None,
        snip_edges: bool = True,
        sample_scale: float = FULL_SCALE,
    ) -> None:
        super().__init__(
            sample_rate,
            style=style,
            num_mels=num_mels,
            deltas=deltas,
            frame_length_ms=frame_length_ms,
            frame_shift_ms=frame_shift_ms,
            low_frequency=low_frequency,
            high_frequency=high_frequency,
            snip_edges=snip_edges,
            sample_scale=sample_scale,
        )
        self.num_cepstra = check_integer("num_cepstra", num_cepstra)
        if num_cepstra > num_mels:
            raise ValueError(f"num_cepstra must be at most num_mels, {num_mels}, but got {num_cepstra}.")
        self.energy = check_choice("energy", energy, (False, True))
        self.lifter = check_integer("lifter", lifter, 0)
        self.num_features = self.num_cepstra * (self.deltas + 1)
        self.register_constant(
            "_dct", lambda: dct_matrix(num_cepstra, num_mels, lifter, orthonormal=style == "kaldi").T
        )

    def _append_deltas(self, statics: Tensor, lengths: Tensor) -> Tensor:
        if self.style == "kaldi":
            return append_kaldi_deltas(statics, lengths, self.deltas)
        return super()._append_deltas(statics, lengths)

    def _statics(self, samples: Tensor) -> Tensor:
        is_kaldi = self.style == "kaldi"
        log_mels = self._kaldi_log_mel(samples) if is_kaldi else self._etsi_log_mel(samples)
        cepstra = matmul(log_mels, self._dct.to(samples))
        if not self.energy:
            return cepstra
        energy = self._kaldi_log_energy(samples) if is_kaldi else self._etsi_log_energy(samples)
        return torch.cat([energy, cepstra[..., 1:]], -1)
