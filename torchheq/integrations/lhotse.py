"""Use a layer in a lhotse dataset, whose transforms get no lengths and must know the padding by its value."""

import math

from torch import Tensor, nn

from torchheq.core.layer import FeatureLayer
from torchheq.integrations._common import check_layer, refuse_script
from torchheq.integrations.layouts import transform_valid

__all__ = ["Normalize"]


class Normalize(nn.Module):
    """Apply a layer instead of lhotse's ``GlobalMVN``, as the first of a dataset's ``input_transforms``.

    Every frame of a cut counts, inside a supervision or not, so the result is what the layer gives for that
    cut alone. Padding is found wherever it lies, and comes out as 0.

    Cuts that were concatenated are normalized together, as one utterance. If audio was padded before its features
    were computed, that padding counts as silence in the utterance.

    Args:
        layer: A feature layer with no parameters to train, since a dataset passes no gradient.
        padding_value: The value that fills a frame of padding. The default is lhotse's ``LOG_EPSILON``, about -23.03.

    Example:
        >>> features = torch.tensor([[[-23.0259], [1.0], [5.0]]])
        >>> Normalize(torchheq.CMVN())(features).flatten()
        tensor([ 0., -1.,  1.])
    """

    __prepare_scriptable__ = refuse_script

    def __init__(self, layer: FeatureLayer, *, padding_value: float = math.log(1e-10)) -> None:
        super().__init__()
        self.layer = check_layer(layer)
        self.padding_value = float(padding_value)
        if any(parameter.requires_grad for parameter in layer.parameters()):
            raise ValueError(
                f"{type(layer).__name__} has parameters to train, but no gradient reaches a dataset. Put it in "
                "the model, or freeze it with .requires_grad_(False)."
            )

    def forward(self, features: Tensor, supervision_segments: Tensor | None = None) -> Tensor:
        """Transform ``(batch, time, feature)`` features. Supervisions are not lengths, and are ignored."""
        if features.ndim != 3:
            raise ValueError(
                f"features must have shape (batch, time, feature), but has shape {tuple(features.shape)}."
            )
        # Where lhotse mixes k paddings, their energies add: the value rises by log k, in every feature alike.
        low, high = features.aminmax(dim=-1)
        padding = (high - low < 0.01) & (low > self.padding_value - 0.01) & (high < self.padding_value + 3)
        return transform_valid(self.layer, features, ~padding)
