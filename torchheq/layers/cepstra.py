"""The cosine transform across bands, as a layer."""

import torch
from torch import Tensor

from torchheq.core.arguments import check_integer
from torchheq.core.layer import FrameLayer
from torchheq.functional.cepstra import dct_matrix
from torchheq.functional.masks import frame_mask, is_finite, is_surely_finite
from torchheq.functional.products import matmul


class Cepstra(FrameLayer):
    r"""Turn bands into cepstra, by keeping the first terms of each frame's orthonormal cosine transform (DCT-II).

    On log-mels this gives Kaldi's MFCCs without energy or lifter. As a layer of its own, it lets you equalize the
    bands first. A NaN makes its whole frame NaN. So that the layer can ``stream``, an infinity counts as the
    lowest or highest finite value of its own frame.

    Args:
        num_features: Number of bands.
        num_cepstra: Terms to keep, c0 included; by default 20, or all if there are fewer bands.

    Example:
        >>> Cepstra(4, 1)(torch.tensor([[1.0, 2.0, 3.0, 4.0]]))
        tensor([[5.]])
    """

    num_features: int
    _dct: Tensor

    def __init__(self, num_features: int, num_cepstra: int | None = None) -> None:
        super().__init__(check_integer("num_features", num_features))
        self.num_cepstra = check_integer(
            "num_cepstra", min(20, num_features) if num_cepstra is None else num_cepstra
        )
        if self.num_cepstra > num_features:
            raise ValueError(
                f"num_cepstra must be at most num_features, {num_features}, but got {num_cepstra}."
            )
        self.register_constant("_dct", lambda: dct_matrix(self.num_cepstra, num_features, orthonormal=True).T)

    def output_size(self, num_features: int) -> int:
        return self.num_cepstra

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        values = features
        if not is_surely_finite(features):
            fixed, finite = features.detach(), is_finite(features)
            low = torch.where(finite, fixed, torch.inf).amin(2, keepdim=True)
            high = torch.where(finite, fixed, -torch.inf).amax(2, keepdim=True)
            values = torch.where(finite, features, torch.where(fixed > 0, high, low).nan_to_num(0, 0, 0))
            values = torch.where(features.isnan().any(2, keepdim=True), torch.nan, values)
        output = matmul(values, self._dct.to(values))
        return torch.where(frame_mask(lengths, features.shape[1])[..., None], output, 0)
