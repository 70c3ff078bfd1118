"""Log mel filter-bank features."""

from typing import Literal

from torch import Tensor

from torchheq.audio._extractor import Extractor


class LogMel(Extractor):
    """Log mel filter-bank outputs, batched and differentiable.

    ``style="etsi"`` is the front end of :class:`MFCC` up to its cosine transform. ``style="kaldi"`` is
    Kaldi's ``compute-fbank-feats --dither=0``, the usual input of neural models: each frame loses its mean,
    the window is Povey's and the filters sum power. Both work on the 16-bit scale and floor the logarithm,
    at -50 and -15.9, so digital silence gives finite values and a gradient of 0.

    Args:
        sample_rate: Samples per second of the input. Nothing is resampled.
        num_mels: Number of filters.
        style: ``"etsi"`` or ``"kaldi"``.
        deltas: 1 appends deltas, and 2 accelerations as well.
        frame_length_ms: Duration of a frame.
        frame_shift_ms: Time between frames.
        low_frequency: Lower edge of the filters in Hz; by default 64 for ETSI and 20 for Kaldi.
        high_frequency: Upper edge in Hz; by default half the sample rate.

    Attributes:
        num_features: Size of an output frame.

    Example:
        >>> features, lengths = LogMel(16000, num_mels=80, style="kaldi")(torch.zeros(2, 16000))
        >>> features.shape, lengths
        (torch.Size([2, 98, 80]), tensor([98, 98]))
    """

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
        )
        self.num_features = self.num_mels * (self.deltas + 1)

    def _statics(self, samples: Tensor) -> Tensor:
        if self.style == "kaldi":
            return self._kaldi_log_mel(samples)
        return self._etsi_log_mel(samples)
