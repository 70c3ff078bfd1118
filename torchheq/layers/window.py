"""Ranks within a sliding window, and the state that lets them stream."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.core.arguments import check_choice, check_integer, check_number
from torchheq.core.stream import CannotStream, Stream
from torchheq.core.training_data import TrainingData
from torchheq.functional.curve import fields
from torchheq.functional.curves import Curve, Formula, midpoints
from torchheq.functional.window_ranks import Window, window_cdf
from torchheq.functional.window_stream import stream_cdf, window_stream
from torchheq.layers.cdf import CDF
from torchheq.statistics.moments import require_values
from torchheq.statistics.quantiles import distribution


class WindowRank(CDF):
    """Give each frame the CDF value that :class:`Rank` would give it within a window of its neighbours.

    Ties, weights, NaN and infinities are treated as by :class:`Rank`, and the input gets the gradient of the soft
    rank in each window. The time grows with the number of frames times the window, and the memory only with the
    number of frames.

    ``GaussianHEQ(cdf=WindowRank(300))`` is feature warping. A causal window starts almost empty, so the first
    frame comes out as the median and leading silence is spread over the whole reference. ``warm_up`` mends that
    by starting the window with values from the training speech. In return, a mismatch is only partly corrected
    until those have left the window.

    Ranks do not know the signal's level. Once a pause fills the window, its faint noise comes out as large as
    speech, and the speech that follows is all ranked near the top. Leave long pauses out with a voice activity
    detector, or train with such pauses.

    Args:
        window: Frames in the window, the frame itself included.
        center: True puts ``window // 2`` frames before the frame, and slides the window inward at the ends
            of the utterance, as Kaldi does. False ends the window at the frame, so the layer can ``stream``.
        temperature: Softness of the backward pass only. 0 passes no gradient.
        warm_up: How many stand-in frames a causal window holds at the start of an utterance, at most
            ``window - 1``. They are quantiles of the training speech, so the layer then needs ``fit``.
        num_features: Size of the last axis. Only ``warm_up`` needs it.

    Example:
        >>> WindowRank(2, center=False)(torch.tensor([[1.0], [5.0], [3.0]])).flatten()
        tensor([0.5000, 0.7500, 0.2500])
    """

    quantiles: Tensor

    def __init__(
        self,
        window: int = 300,
        center: bool = True,
        *,
        temperature: float = 0.1,
        warm_up: int = 0,
        num_features: int | None = None,
    ) -> None:
        warm_up = check_integer("warm_up", warm_up, 0)
        super().__init__(num_features, needs_fit=True if warm_up else None)
        self.window = check_integer("window", window)
        self.center = check_choice("center", center, (False, True))
        self.temperature = check_number("temperature", temperature)
        self.warm_up = warm_up
        if warm_up:
            if center:
                raise ValueError("warm_up fills the start of a causal window. Pass center=False.")
            if warm_up >= window:
                raise ValueError(f"warm_up must be less than the window, {window}, but got {warm_up}.")
            if num_features is None:
                raise ValueError("warm_up keeps statistics of each feature. Pass num_features too.")
            self.register_state("quantiles", torch.zeros(warm_up, num_features))

    def learn(self, data: TrainingData) -> None:
        if self.warm_up:
            summary = distribution(data.frames())
            require_values(summary.counts)
            # In the order of the golden-ratio sequence, those still in the window always span the distribution.
            turns = (
                0.5 + torch.arange(self.warm_up, dtype=torch.float64, device="cpu") * (5**0.5 - 1) / 2
            ) % 1
            order = turns.argsort().argsort().flip(0)
            self.quantiles.copy_(summary.quantiles(midpoints(self.warm_up)).T[order])

    def transform(self, features: Tensor, lengths: Tensor, weights: Tensor | None = None) -> Tensor:
        if self.warm_up:
            features, lengths = torch.cat([self._lead_in(features), features], 1), lengths + self.warm_up
            weights = None if weights is None else pad(weights, (self.warm_up, 0), value=1.0)
        window = Window(self.window, self.center, self.warm_up)
        return window_cdf(features, lengths, weights, window, self.temperature)

    def _lead_in(self, features: Tensor) -> Tensor:
        """The frames that stand before each utterance."""
        if not self.warm_up:
            return features[:, :0].detach()
        self._require_fit()
        return self.quantiles.to(features).expand(features.shape[0], -1, -1)

    def _look_ahead(self) -> int:
        if self.center:
            raise CannotStream(
                "A centred WindowRank cannot stream, because it looks ahead. Pass center=False."
            )
        return 0

    def _first_past(self, features: Tensor) -> Tensor:
        """The state of a new stream."""
        return first_past(features, self.window - 1, self._lead_in(features))

    def _take_past(self, features: Tensor, stream: Stream) -> Tensor:
        """Take this layer's state: the last ``window - 1`` frames, with NaN for those that have not happened."""
        self._look_ahead()
        past = stream._take(features, past_shape(features, self.window - 1))
        return self._first_past(features) if past is None else past

    def _equalize_chunk(
        self, reference: Curve | Formula, features: Tensor, lengths: Tensor, stream: Stream
    ) -> Tensor:
        if not isinstance(reference, Formula) or type(self)._step is not WindowRank._step:
            return super()._equalize_chunk(reference, features, lengths, stream)
        past, formula = self._take_past(features, stream), fields(reference, features)
        output, following = window_stream(features, lengths, past, *formula, self.temperature)
        stream._keep(following)
        return output

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        past = self._take_past(features, stream)
        probabilities, following = stream_cdf(features, lengths, past, self.temperature)
        stream._keep(following)
        return probabilities, lengths


def past_shape(features: Tensor, kept: int) -> tuple[int, int, int]:
    """The shape of the state that holds ``kept`` past frames of each stream."""
    return features.shape[0], kept, features.shape[2]


def first_past(features: Tensor, kept: int, lead_in: Tensor | None = None) -> Tensor:
    """The ``kept`` past frames of a new stream: NaN, and then any ``lead_in``."""
    lead_in = features[:, :0].detach() if lead_in is None else lead_in
    return pad(lead_in, (0, 0, kept - lead_in.shape[1], 0), value=torch.nan)


def take_past(stream: Stream, features: Tensor, kept: int) -> Tensor:
    """Take ``kept`` past frames from the stream's state."""
    past = stream._take(features, past_shape(features, kept))
    return first_past(features, kept) if past is None else past
