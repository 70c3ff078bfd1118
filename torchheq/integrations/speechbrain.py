"""Use a layer in SpeechBrain, whose lengths are fractions of the padded length."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchheq.compat.loaders import caller_in
from torchheq.core.layer import FeatureLayer
from torchheq.functional.masks import is_readable
from torchheq.integrations._common import CAUSAL, check_layer, first_state, refuse_script

__all__ = ["Normalize"]


class Normalize(nn.Module):
    """Apply a layer instead of SpeechBrain's ``InputNormalization``. Padding comes out as 0.

    Many recipes call ``self.hparams.normalize``, which ``Brain`` has not wrapped in ``DistributedDataParallel``.
    When it is called that way in several processes, this adapter averages the layer's gradients itself. Every process
    must then run the same backward passes.

    ``StreamingFeatureWrapper`` normalizes each chunk by itself. Inside it, the adapter therefore raises an error
    unless its layer maps each frame on its own. To stream with a causal layer, wrap only the filter bank, and pass
    the wrapper's output to the layer's ``stream``.

    Args:
        layer: Any feature layer. It stays available as ``.layer``.

    Example:
        >>> Normalize(torchheq.CMVN())(torch.tensor([[[1.0], [5.0], [9.0]]]), torch.tensor([2 / 3])).flatten()
        tensor([-1.,  1.,  0.])
    """

    __prepare_scriptable__ = refuse_script

    def __init__(self, layer: FeatureLayer) -> None:
        super().__init__()
        self.layer = check_layer(layer)

    def forward(self, x: Tensor, lengths: Tensor | None = None, epoch: int | None = None) -> Tensor:
        """Transform a batch. The argument names are SpeechBrain's, whose containers go by them.

        Args:
            x: Shape ``(batch, time, feature)``.
            lengths: Each utterance's share of ``time``, shape ``(batch,)``. It is rounded to the nearest frame.
            epoch: Ignored, since there are no running statistics to freeze.
        """
        if x.ndim != 3:
            raise ValueError(f"x must have shape (batch, time, feature), but has shape {tuple(x.shape)}.")
        if caller_in("speechbrain.lobes.features") and first_state(self.layer, x) != ():
            raise RuntimeError(
                f"StreamingFeatureWrapper normalizes each chunk by itself, so {type(self.layer).__name__} would "
                f"not give the features that the model was trained on. Train with {CAUSAL}, wrap only the "
                "filter bank, and pass the wrapper's output to normalize.layer.stream."
            )
        if lengths is None:
            return self._apply_layer(x, None)
        frames = (lengths.to(torch.promote_types(lengths.dtype, torch.float32)) * x.shape[1]).round()
        if is_readable(frames) and not ((frames >= 0) & (frames <= x.shape[1])).all():
            raise ValueError(
                f"lengths must be fractions between 0 and 1, as SpeechBrain's are, but got {lengths.tolist()}. "
                "With lengths in frames, call the layer without this adapter."
            )
        return self._apply_layer(x, frames.long())

    def _apply_layer(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        trained = {name: value for name, value in self.layer.named_parameters() if value.requires_grad}
        if not (trained and torch.is_grad_enabled() and _bypasses_ddp()):
            return self.layer(x, lengths)
        shared = dict(zip(trained, _AverageGradients.apply(*trained.values()), strict=True))
        return torch.func.functional_call(self.layer, shared, (x, lengths))


def _bypasses_ddp() -> bool:
    is_shared = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    return is_shared and DistributedDataParallel._get_active_ddp_module() is None


class _AverageGradients(torch.autograd.Function):
    """The identity, whose backward pass takes the mean over all processes in one exchange."""

    @staticmethod
    def forward(context: Any, *parameters: Tensor) -> tuple[Tensor, ...]:
        return tuple(parameter.clone() for parameter in parameters)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        flat = torch.cat([gradient.flatten() for gradient in gradients]) / dist.get_world_size()
        dist.all_reduce(flat)
        parts = flat.split([gradient.numel() for gradient in gradients])
        return tuple(part.view_as(gradient) for part, gradient in zip(parts, gradients, strict=True))
