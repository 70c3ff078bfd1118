"""Running an enhancer, which may be anyone's module, on a padded batch of waveforms."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchheq.audio._waveforms import check_waveforms
from torchheq.backends.modes import is_exported
from torchheq.functional.masks import Lengths


def enhance(enhancer: nn.Module, takes_lengths: bool, waveforms: Tensor, lengths: Lengths) -> Tensor:
    """Return the enhanced waveforms. An enhancer that takes no ``lengths`` gets each utterance alone."""

    def run(samples: Tensor, **keywords: Tensor) -> Tensor:
        result = enhancer(samples, **keywords)
        if not isinstance(result, Tensor) or result.shape != samples.shape:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"An enhancer returns waveforms of its input's shape, {tuple(samples.shape)}, but "
                f"{type(enhancer).__name__} returned {found}. Wrap it in a module that does."
            )
        return result

    samples, counts = check_waveforms(waveforms, lengths)
    weight = next(enhancer.parameters(), None)
    if weight is not None and weight.is_floating_point():  # The whole model may have been cast.
        samples = samples.to(weight.dtype)
    if takes_lengths:
        enhanced = run(samples, lengths=counts)
    elif not samples.numel():
        enhanced = samples
    elif lengths is None:
        enhanced = run(samples)
    elif is_exported():
        raise RuntimeError(
            f"A graph cannot run {type(enhancer).__name__} on each utterance alone. Give its forward an "
            "argument `lengths`, or pass no lengths."
        )
    else:
        rows = (row[None, :count] for row, count in zip(samples, counts.tolist(), strict=True))
        size = samples.shape[1]
        enhanced = torch.cat(
            [pad(run(row) if row.numel() else row, (0, size - row.shape[1])) for row in rows]
        )
    return enhanced if waveforms.ndim == 2 else enhanced[0]
