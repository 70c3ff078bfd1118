"""Use a layer with masks instead of lengths, or with time on the last axis, as Hugging Face and NeMo have them."""

import torch
from torch import Tensor, nn

from torchheq.audio._warn import warn_once
from torchheq.backends.modes import is_captured
from torchheq.core.arguments import check_choice
from torchheq.core.layer import FeatureLayer
from torchheq.functional.masks import Lengths, check_lengths, frame_mask
from torchheq.integrations._common import check_layer, refuse_script


def transform_valid(layer: FeatureLayer, frames: Tensor, valid: Tensor) -> Tensor:
    """Transform the frames where the ``(batch, time)`` mask is true, and leave each in its place."""
    ones = valid.long()  # ONNX does not add booleans.
    lengths = ones.sum(1)
    # Where each frame goes when the padding is moved to the end.
    places = torch.where(valid, ones.cumsum(1), lengths[:, None] + (1 - ones).cumsum(1))[..., None] - 1
    output = layer(torch.zeros_like(frames).scatter(1, places.expand_as(frames), frames), lengths)
    return output.gather(1, places.expand_as(output))


class Masked(nn.Module):
    """Apply a layer to ``(batch, time, feature)`` features whose padding is on the left, the right or both.

    Each utterance's frames are transformed as if they stood alone, and go back to their places.

    Args:
        layer: Any feature layer. It stays available as ``.layer``.
        keep_padding: Leave the padding as it came, instead of setting it to 0. A model that reads its padding, as
            Whisper does, needs this.

    Example:
        >>> features = torch.tensor([[[-23.0], [1.0], [5.0]]])
        >>> Masked(torchheq.CMVN())(features, mask=torch.tensor([[0, 1, 1]])).flatten()
        tensor([ 0., -1.,  1.])
    """

    _axes = ("batch", "time", "feature")
    __prepare_scriptable__ = refuse_script

    def __init__(self, layer: FeatureLayer, *, keep_padding: bool = False) -> None:
        super().__init__()
        self.layer = check_layer(layer)
        self.keep_padding = check_choice("keep_padding", keep_padding, (False, True))

    def forward(self, features: Tensor, lengths: Lengths = None, mask: Tensor | None = None) -> Tensor:
        """Transform a batch. With neither ``lengths`` nor ``mask``, nothing is padding.

        Args:
            features: Shape ``(batch, time, feature)``, or ``(batch, feature, time)`` for :class:`ChannelsFirst`.
                The result has its axes in the same order.
            lengths: Frames in each utterance, shape ``(batch,)``, if the padding is on the right.
            mask: Booleans or integers, shape ``(batch, time)``, that are 0 for padding.
        """
        self._check(features, lengths, mask)
        if self.keep_padding and lengths is None and mask is None and not is_captured():
            warn_once(
                self,
                "%s has keep_padding=True but got no mask or lengths, so it equalizes the padding with the speech. "
                "Whisper's forward gives its encoder no mask: use torchheq.integrations.transformers.attach.",
                type(self).__name__,
            )
        time_axis = self._axes.index("time")
        frames = features.transpose(1, time_axis)
        if mask is None:
            lengths = check_lengths(lengths, frames)
            output, valid = self.layer(frames, lengths), frame_mask(lengths, frames.shape[1])
        else:
            valid = mask.to(frames.device) != 0
            output = transform_valid(self.layer, frames, valid)
        if self.keep_padding:
            if output.shape != frames.shape:
                raise ValueError(
                    f"keep_padding needs a layer that keeps the number of features, but {frames.shape[2]} "
                    f"went in and {output.shape[2]} came out."
                )
            output = torch.where(valid[..., None], output, frames)
        return output.transpose(1, time_axis).contiguous()

    def _check(self, features: Tensor, lengths: Lengths, mask: Tensor | None) -> None:
        for name, value in [("features", features), ("mask", features if mask is None else mask)]:
            if not isinstance(value, Tensor):
                raise TypeError(
                    f"{name} must be a torch.Tensor, but got {type(value).__name__}. "
                    "Ask a Hugging Face extractor for return_tensors='pt'."
                )
        width = self.layer.num_features
        if features.ndim != 3 or (width is not None and features.shape[self._axes.index("feature")] != width):
            raise ValueError(
                f"features must have shape ({', '.join(self._axes)}) with {width or 'any number of'} features, "
                f"but has shape {tuple(features.shape)}. Masked takes the features on the last axis, and "
                "ChannelsFirst on the second."
            )
        if mask is None:
            return
        if lengths is not None:
            raise ValueError("Pass lengths or mask, not both.")
        if mask.is_floating_point():
            raise TypeError(
                f"mask must hold booleans or integers, but has dtype {mask.dtype}. Pass mask.bool() if it holds "
                "ones for frames, or mask == 0 if it is an additive attention mask."
            )
        expected = (features.shape[0], features.shape[self._axes.index("time")])
        if mask.shape != expected:
            raise ValueError(
                f"mask must have one entry per frame, shape {expected}, but has shape {tuple(mask.shape)}. "
                f"The features are read as ({', '.join(self._axes)}); a mask of samples will not do."
            )


class ChannelsFirst(Masked):
    """Do what :class:`Masked` does, for ``(batch, feature, time)`` features such as NeMo's and Whisper's.

    Example:
        >>> ChannelsFirst(torchheq.CMVN())(torch.tensor([[[1.0, 5.0, 9.0]]]), torch.tensor([2]))
        tensor([[[-1.,  1.,  0.]]])
    """

    _axes = ("batch", "feature", "time")
