"""What every module that takes waveforms asks of them."""

import torch
from torch import Tensor

from torchheq.functional.masks import check_lengths, frame_mask


def as_batch(waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    """Check the input, and return it as ``(batch, sample)`` in float32 or float64 with 0 in the padding."""
    if not isinstance(waveforms, Tensor):
        raise TypeError(f"waveforms must be a tensor, got {type(waveforms).__name__}. Use torch.as_tensor.")
    if not waveforms.is_floating_point():
        raise TypeError(
            f"waveforms must be floating point, in [-1, 1], got {waveforms.dtype}. "
            "Divide 16-bit samples by 32768."
        )
    if waveforms.ndim not in (1, 2):
        raise ValueError(
            f"waveforms must have shape (batch, sample) or (sample,), got {tuple(waveforms.shape)}. "
            "Choose one channel, or average the channels."
        )
    batch = torch.atleast_2d(waveforms).to(torch.promote_types(waveforms.dtype, torch.float32))
    if lengths is None:
        return batch, check_lengths(None, batch)
    lengths = check_lengths(torch.atleast_1d(torch.as_tensor(lengths)), batch)
    return torch.where(frame_mask(lengths, batch.shape[1]), batch, 0), lengths


def count_samples(sample_rate: int, milliseconds: float) -> int:
    """Convert a duration to whole samples, rounding down as Kaldi does."""
    return int(sample_rate * milliseconds / 1000)
