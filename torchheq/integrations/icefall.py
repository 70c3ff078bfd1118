"""Put a layer inside the ``encoder_embed`` of icefall's Zipformer, where every export script will keep it."""

import torch
from torch import Tensor, nn

from torchheq.core.layer import FeatureLayer, FrameLayer
from torchheq.integrations._common import check_layer
from torchheq.layers.sequential import Sequential

__all__ = ["NormalizedEmbed"]

_CPU = torch.device("cpu")


class NormalizedEmbed(nn.Module):
    """Apply a layer, and then icefall's subsampling. Return it from the recipe's ``get_encoder_embed``.

    icefall's streaming scripts pass overlapping chunks, and have no place for a layer's state. So there the layer must
    map each frame on its own, as :class:`~torchheq.DomainHEQ` and :class:`~torchheq.GlobalMVN` do. With any other
    layer, those scripts raise an error.

    Args:
        layer: A feature layer that keeps the number of features. icefall can export it only if TorchScript
            can compile it.
        embed: The recipe's ``Conv2dSubsampling``.
    """

    def __init__(self, layer: FeatureLayer, embed: nn.Module) -> None:
        super().__init__()
        self.layer, self.embed = check_layer(layer), embed
        self.maps_frames_alone = _maps_frames_alone(layer)

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        """Take ``(batch, time, feature)`` features and their lengths, as ``embed`` does."""
        return self.embed(self.layer(x, x_lens), x_lens)

    def streaming_forward(
        self, x: Tensor, x_lens: Tensor, cached_left_pad: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Take one chunk of each stream, as ``embed`` does."""
        if not self.maps_frames_alone:
            raise RuntimeError(
                "icefall's streaming scripts would equalize each chunk alone, which is not what the model was "
                "trained on. Train a streaming model with a layer that maps each frame on its own, such as DomainHEQ."
            )
        return self.embed.streaming_forward(self.layer(x), x_lens, cached_left_pad)  # type: ignore[operator]

    def get_init_states(self, batch_size: int = 1, device: torch.device = _CPU) -> Tensor:
        """Return the state in which ``embed`` starts a stream."""
        return self.embed.get_init_states(batch_size, device)  # type: ignore[operator]


def _maps_frames_alone(layer: FeatureLayer) -> bool:
    return (
        all(map(_maps_frames_alone, layer))
        if isinstance(layer, Sequential)
        else isinstance(layer, FrameLayer)
    )
