"""The network for live audio: its summary runs with the speech, and its convolutions read only the past."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import layer_norm, pad

from torchheq.audio.robust.broad_cepstra import NUM_CEPSTRA
from torchheq.audio.robust.network import WIDTH, Network, add_block
from torchheq.backends.dispatch import is_captured
from torchheq.functional.products import linear, matmul

NUM_OUTPUTS = 3 * NUM_CEPSTRA
LOOK_AHEAD = 7  # Frames.
_TAPS = 0, 3, LOOK_AHEAD  # An output frame reads the hidden states this many frames later.
SILENT = -15  # The extractor's floor is -15.9.
_MEMORY = 300  # Frames in which the running means forget all but 1/e.
_DOUBLINGS = 14  # Nothing that float32 can hold is left of a frame 2**14 frames later.
_SILENT_WEIGHT = 1e-6  # Above 0, so that a stream of digital silence has means too.

# Puts so many earlier steps before some values. It is also told how to make what is remembered from that whole.
Remember = Callable[[Tensor, int, Callable[[Tensor], Tensor] | None], Tensor]


class LiveNetwork(Network):
    """Estimate a frame's finished features from the log-mels of the past and of ``LOOK_AHEAD`` frames after it.

    It learns what VTLN, deltas, CMVN and smoothing make of the whole clean utterance, which it has yet to hear.
    That makes far fewer errors than clean log-mels with causal stages after them.
    """

    dilations = (1, 2, 4, 8, 16, 1)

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
        return self.estimate(self.listen(log_mels, _from_nothing), lengths)

    def listen(self, log_mels: Tensor, remember: Remember, is_short: bool = False) -> Tensor:
        """The causal part, which gives each frame's hidden state."""
        weights = (log_mels.amax(-1, keepdim=True) > SILENT).to(log_mels.dtype).clamp(min=_SILENT_WEIGHT)
        terms = torch.cat([log_mels, (0.5 * log_mels).exp(), torch.ones_like(weights)], -1) * weights
        totals = remember(terms, 1, _leaky_product if is_short else _leaky_sums)[:, 1:]
        count = totals[..., -1:]
        middle, magnitude = (totals[..., :-1] / count).chunk(2, -1)
        loud = 2 * magnitude.log()
        values = (log_mels - loud).clamp(min=-12) * weights + 12 * (weights - 1)
        shape, age = loud - loud.mean(-1, keepdim=True), (count + 1).log() - 4
        frames = torch.cat([values, 2 * (loud - middle - 1), shape, 2 * age], -1).clamp(-12, 12) / 3

        hidden = linear(frames, self.frame.to(frames), self.input_bias.to(frames))
        for step, matrix, bias in self._blocks(frames):
            inputs = remember(layer_norm(hidden, (WIDTH,)).to(matrix.dtype), 2 * step, None)
            hidden = add_block(hidden, inputs, step, matrix, bias)
        return hidden

    def estimate(self, hidden: Tensor, lengths: Tensor) -> Tensor:
        """Finish the frames of :meth:`listen`. Beyond an utterance's end, its last hidden state repeats."""
        steps = torch.arange(hidden.shape[1], device=hidden.device)
        later = torch.stack([steps + tap for tap in _TAPS], 1).flatten()
        later = torch.minimum(later, (lengths[:, None] - 1).clamp(min=0))
        taps = hidden.gather(1, later[..., None].expand(-1, -1, WIDTH)).unflatten(1, (-1, len(_TAPS)))
        return linear(taps.flatten(2), self.output.to(hidden), self.output_bias.to(hidden))


def _from_nothing(values: Tensor, size: int, update: Callable[[Tensor], Tensor] | None) -> Tensor:
    joined = pad(values, (0, 0, size, 0))
    return update(joined) if update else joined


def _leaky_product(terms: Tensor) -> Tensor:
    """``_leaky_sums`` in one step, whose cost grows as the square of the time."""
    steps = torch.arange(terms.shape[1], device=terms.device, dtype=terms.dtype)
    ages = steps[:, None] - steps
    return matmul((ages.relu() * math.log1p(-1 / _MEMORY)).exp() * (ages >= 0), terms)


def _leaky_sums(terms: Tensor) -> Tensor:
    """Sums over time that forget. Each pass doubles how far back they reach."""
    for reach in (2**power for power in range(_DOUBLINGS)):
        if not is_captured() and reach >= terms.shape[1]:
            break
        earlier = pad(terms, (0, 0, reach, 0)).narrow(1, 0, terms.shape[1])
        terms = terms.add(earlier, alpha=(1 - 1 / _MEMORY) ** reach)
    return terms
