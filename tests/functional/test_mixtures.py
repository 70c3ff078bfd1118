"""The sums over a mixture's posteriors, on both paths, against SciPy."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchheq.functional import portable_path
from torchheq.statistics.gmm import Scorer


def problem(batch, time, width, size, columns, own, dtype):
    """A mixture for all utterances or one for each, frames, and values for each Gaussian and each frame."""
    rng, lead = np.random.default_rng(0), (batch,) if own else ()
    model = rng.dirichlet(np.ones(size)), rng.normal(5, 1, (*lead, size, width))
    model += (rng.uniform(0.5, 2, (*lead, size, width)),)
    others = (
        rng.normal(5, 2, (batch, time, width)),
        *(rng.normal(size=(*shape, columns)) for shape in [(*lead, size), (batch, time)]),
    )
    return [torch.tensor(item, dtype=dtype) for item in model + others]


@pytest.mark.parametrize("path", [nullcontext, portable_path])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-10)])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    "sizes", [(1, 1, 1, 1, 1), (3, 33, 5, 6, 7), (2, 1100, 13, 9, 70), (2, 512, 3, 33, 32)]
)
def test_the_sums_match_scipy(path, dtype, tolerance, own, sizes):
    weights, means, variances, frames, by_gaussian, by_frame = problem(*sizes, own, dtype)
    centers, widths = (item.double().numpy()[..., None, :, :] for item in (means, variances.sqrt()))
    densities = stats.norm.logpdf(frames.double().numpy()[:, :, None], centers, widths).sum(-1)
    shares = special.softmax(densities + weights.double().log().numpy(), -1)
    scorer = Scorer(weights, means, variances)
    with path():
        pairs = [
            (scorer.expect(frames, by_gaussian), shares @ by_gaussian.numpy()),
            (scorer.total(frames, by_frame), shares.swapaxes(1, 2) @ by_frame.numpy()),
        ]
    for actual, expected in pairs:
        np.testing.assert_allclose(actual, expected, atol=tolerance * np.abs(expected).max(), rtol=0)


def test_the_number_of_threads_changes_no_bit():
    *model, frames, by_gaussian, by_frame = problem(3, 3000, 39, 64, 5, True, torch.float32)
    scorer, before, results = Scorer(*model), torch.get_num_threads(), []
    try:
        for count in 1, 2:
            torch.set_num_threads(count)
            results.append((scorer.expect(frames, by_gaussian), scorer.total(frames, by_frame)))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)
