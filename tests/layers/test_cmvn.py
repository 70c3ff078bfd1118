"""Global and sliding normalization, against their equations."""

import numpy as np
import pytest
import torch

from torchheq import GlobalMVN


@pytest.mark.parametrize("norm_vars", [False, True])
def test_global_statistics_are_those_of_all_the_frames(speech, norm_vars):
    frames = torch.cat(speech).double().numpy()
    expected = (speech[0].numpy() - frames.mean(0)) / (frames.std(0) if norm_vars else 1)
    np.testing.assert_allclose(GlobalMVN(39, norm_vars=norm_vars).fit(speech)(speech[0]), expected, atol=1e-4)


def test_global_constants_and_infinities():
    layer = GlobalMVN(2).fit([torch.tensor([[1, 0.1], [5, 0.1], [-torch.inf, 0.1], [torch.nan, 0.1]])])
    features = torch.tensor([[torch.inf, 0.1], [-torch.inf, 2.1], [9, torch.nan]])
    expected = torch.tensor([[1, 0], [-1, 2], [3, torch.nan]])
    torch.testing.assert_close(layer(features), expected, equal_nan=True)
    torch.testing.assert_close(layer.stream(features[:1])[0], expected[:1])
