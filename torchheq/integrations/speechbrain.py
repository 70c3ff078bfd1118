"""SpeechBrain's convention: lengths are fractions of the padded length."""

import torch
from torch import Tensor, nn

from torchheq.functional.masks import is_readable
from torchheq.integrations.layouts import check_layer
from torchheq.layers.base import FeatureLayer

__all__ = ["Normalize"]


class Normalize(nn.Module):
    """A layer in the place of SpeechBrain's ``InputNormalization``. Padding comes out as 0.

    Args:
        layer: Any feature layer. It stays available as ``.layer``.

    Example:
        >>> Normalize(torchheq.CMVN())(torch.tensor([[[1.0], [5.0], [9.0]]]), torch.tensor([2 / 3])).flatten()
        tensor([-1.,  1.,  0.])
    """

    def __init__(self, layer: FeatureLayer) -> None:
        super().__init__()
        self.layer = check_layer(layer)

    def forward(self, x: Tensor, lengths: Tensor | None = None, epoch: int | None = None) -> Tensor:
        """Transform a batch. The argument names are SpeechBrain's, whose containers go by them.

        Args:
            x: Shape ``(batch, time, feature)``.
            lengths: Each utterance's share of ``time``, shape ``(batch,)``; rounded to the nearest frame.
            epoch: Ignored, since there are no running statistics to freeze.
        """
        if x.ndim != 3:
            raise ValueError(f"x must have shape (batch, time, feature), but has shape {tuple(x.shape)}.")
        if lengths is None:
            return self.layer(x)
        frames = (lengths.to(torch.promote_types(lengths.dtype, torch.float32)) * x.shape[1]).round()
        if is_readable(frames) and not ((frames >= 0) & (frames <= x.shape[1])).all():
            raise ValueError(
                f"lengths must be fractions between 0 and 1, as SpeechBrain's are, but got {lengths.tolist()}. "
                "With lengths in frames, call the layer without this adapter."
            )
        return self.layer(x, frames.long())
