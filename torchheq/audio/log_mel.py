"""Log mel filter-bank features."""

from typing import Literal

from torch import Tensor

from torchheq.audio._extractor import FULL_SCALE, Extractor


class LogMel(Extractor):
    """Log mel filter-bank outputs, batched and differentiable.

    ``style="etsi"`` follows the ETSI standard as :class:`MFCC` does, but stops before the cosine transform.
    ``style="kaldi"`` matches Kaldi's ``compute-fbank-feats --dither=0``, the usual input of neural models. There each
    frame loses its mean, the window is Povey's and the filters sum power.

    The logarithm is floored, at -50 for ETSI and -15.9 for Kaldi, so samples that are all 0 give finite values and a
    gradient of 0. ``docs/toolkits.md`` lists the options that match each toolkit.

    Args:
        sample_rate: Samples per second of the input. For audio at another rate, see :class:`Resample`.
        num_mels: Number of filters. With 128 filters in Kaldi's style at 16 kHz, one covers no bin of the FFT and
            stays at the floor.
        style: ``"etsi"`` or ``"kaldi"``.
        deltas: 1 appends deltas, and 2 accelerations as well.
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
        >>> features, lengths = LogMel(16000, num_mels=80, style="kaldi")(torch.zeros(2, 16000))
        >>> features.shape, lengths
        (torch.Size([2, 98, 80]), tensor([98, 98]))
    """

    _later_arguments = ("snip_edges", "sample_scale")

    def __init__(
        self,
        sample_rate: int,
        *,
        num_mels: int = 23,
        style: Literal["etsi", "kaldi"] = "etsi",
        deltas: int = 0,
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
        self.num_features = self.num_mels * (self.deltas + 1)

    def _statics(self, samples: Tensor) -> Tensor:
        if self.style == "kaldi":
            return self._kaldi_log_mel(samples)
        return self._etsi_log_mel(samples)
