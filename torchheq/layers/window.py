"""Ranks within a sliding window, and the state that lets them stream."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq._component import check_choice, check_integer, check_number
from torchheq._stream import CannotStream
from torchheq.functional.curve import fields
from torchheq.functional.curves import Curve, Formula, midpoints
from torchheq.functional.window_ranks import Window, window_cdf
from torchheq.functional.window_stream import stream_cdf, window_stream
from torchheq.layers.base import State
from torchheq.layers.cdf import CDF
from torchheq.statistics.data import TrainingData
from torchheq.statistics.moments import require_values
from torchheq.statistics.quantiles import distribution


class WindowRank(CDF):
    """Give each frame the CDF value that :class:`Rank` would give it within a window of its neighbours.

    Ties, weights, NaN and infinities are treated as by :class:`Rank`, and the input gets the gradient of the
    soft rank in each window. Time grows as frames times window; memory as frames alone.

    ``GaussianHEQ(cdf=WindowRank(300))`` is feature warping. A causal window starts almost empty, so the first
    frame comes out as the median and leading silence is spread over the whole reference. ``warm_up`` mends that,
    but its quantiles hold back the correction of a mismatch until they have left.

    Args:
        window: Frames in the window, the frame itself included.
        center: True puts ``window // 2`` frames before the frame, and slides the window inward at the ends
            of the utterance, as Kaldi does. False ends the window at the frame, so the layer can ``stream``.
        temperature: Softness of the backward pass only. 0 passes no gradient.
        warm_up: Frames of training statistics that stand before each utterance in a causal window, and
            leave it as real frames arrive; at most ``window - 1``. They are quantiles, which ``fit`` finds.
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
            self._register_state("quantiles", torch.zeros(warm_up, num_features))

    def _fit(self, data: TrainingData) -> None:
        if self.warm_up:
            summary = distribution(data.frames())
            require_values(summary.counts)
            # In the order of the golden-ratio sequence, those still in the window always span the distribution.
            turns = (
                0.5 + torch.arange(self.warm_up, dtype=torch.float64, device="cpu") * (5**0.5 - 1) / 2
            ) % 1
            order = turns.argsort().argsort().flip(0)
            self.quantiles.copy_(summary.quantiles(midpoints(self.warm_up)).T[order])

    def _transform(self, features: Tensor, lengths: Tensor, weights: Tensor | None = None) -> Tensor:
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

    def _past(self, features: Tensor, state: list[Tensor] | None) -> Tensor:
        """Take this layer's state: the last ``window - 1`` frames, with NaN for those that have not happened."""
        self._look_ahead()
        return take_past(state, features, self.window - 1, self._lead_in(features) if state is None else None)

    def _equalize_stream(
        self, reference: Curve | Formula, features: Tensor, lengths: Tensor, state: list[Tensor] | None
    ) -> tuple[Tensor, State]:
        if not isinstance(reference, Formula) or type(self)._stream is not WindowRank._stream:
            return super()._equalize_stream(reference, features, lengths, state)
        past, formula = self._past(features, state), fields(reference, features)
        output, following = window_stream(features, lengths, past, *formula, self.temperature)
        return output, (following,)

    def _stream(self, features: Tensor, lengths: Tensor, state: list[Tensor] | None) -> tuple[Tensor, State]:
        levels, following = stream_cdf(features, lengths, self._past(features, state), self.temperature)
        return levels, (following,)


def take_past(
    state: list[Tensor] | None, features: Tensor, kept: int, lead_in: Tensor | None = None
) -> Tensor:
    """Take ``kept`` past frames off the front of ``state``. A new stream has NaN, and then any ``lead_in``."""
    batch, _, width = features.shape
    if state is None:
        lead_in = features[:, :0].detach() if lead_in is None else lead_in
        return pad(lead_in, (0, 0, kept - lead_in.shape[1], 0), value=torch.nan)
    if state and state[0].shape == (batch, kept, width):
        return state.pop(0).to(features)
    found = tuple(state[0].shape) if state else "nothing"
    raise ValueError(
        f"state must hold a tensor of shape {(batch, kept, width)} for this layer and chunk, but holds "
        f"{found}. Keep the batch size fixed, with length 0 for an idle stream, or start with state=None."
    )
