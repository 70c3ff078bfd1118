"""The two acoustic models. Both keep one frame in four, and give log-probabilities and their lengths."""

from torch import Tensor, nn

from recipes.joint_training.network import STRIDE, strided_windows
from torchheq import extend

_KERNEL = 9


class Convolutional(nn.Module):
    """Residual blocks of a convolution over time within each channel, then a mixture of the channels."""

    def __init__(self, num_features: int, num_classes: int, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.subsample = nn.Linear(2 * STRIDE * num_features, width)
        self.convolutions = nn.ModuleList(
            nn.Conv2d(width, width, (1, _KERNEL), padding=(0, _KERNEL // 2), groups=width, bias=False)
            for _ in range(depth)
        )
        self.mixtures = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.ReLU(True), nn.Dropout(dropout))
            for _ in range(depth)
        )
        self.output = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, num_classes))

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        windows, lengths = strided_windows(features, lengths)
        hidden = self.subsample(windows).relu()
        valid = extend.frame_mask(lengths, hidden.shape[1])[..., None].to(hidden)
        for convolution, mixture in zip(self.convolutions, self.mixtures, strict=True):
            image = (hidden * valid)[:, None].permute(0, 3, 1, 2)  # Channels stay last in memory: no copy.
            hidden = hidden + mixture(convolution(image).permute(0, 2, 3, 1).squeeze(1))
        return self.output(hidden).float().log_softmax(-1), lengths


class Conformer(nn.Module):
    """torchaudio's Conformer. Its convolutions read the padding, so its scores vary a little with the batch."""

    def __init__(self, num_features: int, num_classes: int, width: int, depth: int, dropout: float) -> None:
        from torchaudio import models  # Its wheels fail to import beside some builds of torch.

        super().__init__()
        if width % 4:
            raise ValueError(f"The Conformer has 4 heads, so its width must be a multiple of 4, not {width}.")
        self.subsample = nn.Linear(2 * STRIDE * num_features, width)
        self.encoder = models.Conformer(width, 4, 4 * width, depth, 31, dropout)
        self.output = nn.Linear(width, num_classes)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        windows, lengths = strided_windows(features, lengths)
        hidden = self.subsample(
            windows[:, : int(lengths.max())]
        ).relu()  # It takes no frames beyond the longest.
        return self.output(self.encoder(hidden, lengths)[0]).float().log_softmax(-1), lengths


NETWORKS = {"convolutional": Convolutional, "conformer": Conformer}
