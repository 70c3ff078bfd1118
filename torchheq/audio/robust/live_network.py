"""The network for live audio: its summary runs with the speech, and its convolutions read only the past."""

import torch
from torch import Tensor

from torchheq.audio.robust.broad_cepstra import NUM_CEPSTRA
from torchheq.audio.robust.network import WIDTH, Network
from torchheq.backends.constants import LIVE_DILATIONS
from torchheq.backends.dispatch import takes_shortcuts
from torchheq.core.stream import Stream
from torchheq.functional.causal_network import PAST_FRAMES, causal_network
from torchheq.functional.products import linear

NUM_OUTPUTS = 3 * NUM_CEPSTRA
LOOK_AHEAD = 7  # Frames.
_TAPS = 0, 3, LOOK_AHEAD  # An output frame reads the hidden states this many frames later.


class LiveNetwork(Network):
    """Estimate a frame's finished features from the log-mels of the past and of ``LOOK_AHEAD`` frames after it.

    It learns what VTLN, deltas, CMVN and smoothing make of the whole clean utterance, which it has yet to hear.
    That makes far fewer errors than clean log-mels with causal stages after them.
    """

    dilations = LIVE_DILATIONS

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = super()._shapes()
        del shapes["summary"], shapes["pooled"]
        return shapes | {
            "frame": (WIDTH, 3 * self.num_mels + 1),
            "output": (NUM_OUTPUTS, len(_TAPS) * WIDTH),
            "output_bias": (NUM_OUTPUTS,),
        }

    def forward(self, log_mels: Tensor, lengths: Tensor) -> Tensor:
        """The input must be finite. The padding of the output is finite but arbitrary."""
        return self.estimate(self.listen(log_mels, lengths), lengths)

    def listen(self, log_mels: Tensor, lengths: Tensor, stream: Stream | None = None) -> Tensor:
        """The causal part, which gives each frame's hidden state, of whole utterances or of a stream's chunk."""
        batch, _, mels = log_mels.shape
        sums, past = (
            log_mels.new_zeros(shape) if stream is None else stream._take_or_zeros(log_mels, shape)
            for shape in ((batch, 1, 2 * mels + 1), (batch, PAST_FRAMES, WIDTH))
        )
        weights = self.frame.to(log_mels), self.input_bias.to(log_mels), *self._blocks(log_mels)
        hidden, next_sums, next_past = causal_network(
            log_mels, lengths, sums, past, *weights, stream is not None
        )
        if stream is not None:
            stream._keep(next_sums)
            stream._keep(next_past)
        return hidden

    def estimate(self, hidden: Tensor, lengths: Tensor) -> Tensor:
        """Finish the frames of :meth:`listen`. Beyond an utterance's end, its last hidden state repeats."""
        batch, time, _ = hidden.shape
        if takes_shortcuts(lengths) and lengths.tolist() == [time] * batch:
            extended = torch.cat([hidden, *[hidden.narrow(1, time - 1, 1)] * LOOK_AHEAD], 1)
        else:
            steps = torch.arange(time + LOOK_AHEAD, device=hidden.device)
            steps = torch.minimum(steps, (lengths[:, None] - 1).clamp(min=0))
            extended = hidden.gather(1, steps[..., None].expand(-1, -1, WIDTH))
        taps = torch.cat([extended.narrow(1, tap, time) for tap in _TAPS], -1)
        return linear(taps, self.output.to(hidden), self.output_bias.to(hidden))
