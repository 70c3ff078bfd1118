"""A small convolutional CTC network, and SpecAugment."""

import torch
from torch import Tensor, nn
from torch.nn import functional

STRIDE = 4  # Input frames for each output frame.


def strided_windows(features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Join ``2 * STRIDE`` zero-padded frames, every ``STRIDE`` frames. Return them and their lengths."""
    padded = functional.pad(features, (0, 0, STRIDE // 2, STRIDE // 2 + -features.shape[1] % STRIDE))
    groups = padded.unflatten(1, (-1, STRIDE)).flatten(2)
    return torch.cat([groups[:, :-1], groups[:, 1:]], -1), (lengths + STRIDE - 1) // STRIDE


class Network(nn.Module):
    """A strided convolution, then residual blocks that see about a second of speech between them."""

    def __init__(
        self, num_features: int, num_classes: int, width: int, depth: int = 4, dropout: float = 0.1
    ) -> None:
        super().__init__()
        self.subsample = nn.Linear(2 * STRIDE * num_features, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(depth))
        self.convolutions = nn.ModuleList(
            nn.Conv2d(width, width, (1, 5), padding=(0, 2)) for _ in range(depth)
        )
        self.output = nn.Sequential(nn.LayerNorm(width), nn.Dropout(dropout), nn.Linear(width, num_classes))
        self.to(memory_format=torch.channels_last)  # The layout of (batch, time, channel): no transposes.

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Turn zero-padded ``(batch, time, feature)`` into log-probabilities and their lengths."""
        windows, lengths = strided_windows(features, lengths)
        hidden = self.subsample(windows).relu()
        valid = (torch.arange(hidden.shape[1], device=hidden.device) < lengths[:, None])[..., None].to(hidden)
        for norm, convolution in zip(self.norms, self.convolutions, strict=True):
            image = (norm(hidden) * valid)[:, None].permute(0, 3, 1, 2)
            hidden = hidden + convolution(image).permute(0, 2, 3, 1).squeeze(1).relu()
        return self.output(hidden).float().log_softmax(-1), lengths


def spec_augment(features: Tensor, lengths: Tensor, band: float = 0.15, span: float = 0.05) -> Tensor:
    """Zero two bands of features and two spans of frames in each utterance, each up to that share of its axis."""
    batch, time, width = features.shape

    def kept(size: int, used: Tensor, share: float) -> Tensor:
        extent, place = torch.rand(2, batch, 2, 1, device=features.device)
        extent = extent * share * used
        offset = torch.arange(size, device=features.device) + 0.5 - place * (used - extent)
        return ((offset < 0) | (offset >= extent)).all(1).to(features.dtype)

    frames, bands = kept(time, lengths[:, None, None], span), kept(width, lengths.new_tensor(width), band)
    return features * (frames[:, :, None] * bands[:, None])
