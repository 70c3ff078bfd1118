"""StereoHEQ, SPLICE and their chains against the paper's procedures, written slowly."""

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax
from scipy.stats import norm
from torch.testing import assert_close

from tests import slow
from torchheq import CMN, SPLICE, VTS, Sequential, StereoHEQ


@pytest.fixture
def pairs(utterances):
    """Noisy and clean statics; the noise squeezes the low values, as it does in log spectra."""
    clean = [x[:, :4].double() for x in utterances[:6]]
    frames, generator = torch.cat(clean), torch.Generator().manual_seed(0)
    mean, spread = frames.mean(0), frames.std(0)
    noise = [0.3 * torch.randn(x.shape, generator=generator) for x in clean]
    return [
        mean + spread * torch.logaddexp((x - mean) / spread, n) for x, n in zip(clean, noise, strict=True)
    ], clean


def by_tables(y, gmm, decision, num_bins):
    """Equations 12 to 20. Returns the estimate, and the width of the clean bins that it was read from."""
    (clean_means, means), (clean_spreads, spreads) = (
        np.hsplit(t.numpy(), 2) for t in (gmm.means, gmm.variances.sqrt())
    )
    scores = norm.logpdf(y[:, None], means, spreads).sum(-1)
    hard = np.eye(len(means))[scores.argmax(1)]
    shares = hard if decision == "hard" else softmax(scores + np.log(gmm.weights.numpy()), 1)

    def table(mean, spread):
        bins = np.linspace(mean - 4 * spread, mean + 4 * spread, num_bins + 1)
        return bins, expit(1.7 * (bins - mean) / spread)

    estimate = np.zeros_like(y)
    for m, k in np.ndindex(means.shape):
        (bins, cdf), (clean_bins, clean_cdf) = (
            table(means[m, k], spreads[m, k]),
            table(clean_means[m, k], clean_spreads[m, k]),
        )
        i = (np.searchsorted(bins, y[:, k]) - 1).clip(0, num_bins - 1)
        j = np.searchsorted(clean_cdf, (cdf[i] + cdf[i + 1]) / 2) - 1
        estimate[:, k] += shares[:, m] * (clean_bins[j] + clean_bins[j + 1]) / 2
    return estimate, shares @ clean_spreads * 8 / num_bins


@pytest.mark.parametrize("decision", ["soft", "hard"])
@pytest.mark.parametrize("num_bins", [100, 10_000])
def test_stereo_heq_is_within_half_a_bin_of_the_tables(pairs, decision, num_bins):
    noisy, clean = pairs
    layer = StereoHEQ(4, 11, decision).double().fit(noisy, clean=clean)
    y = torch.cat([noisy[0], noisy[1][::9] + 10 * noisy[1].std(0)])  # Some lie beyond every table.
    expected, width = by_tables(y.numpy(), layer.gmm, decision, num_bins)
    assert (np.abs(layer(y).numpy() - expected) <= 0.5001 * width).all()


def test_splice_follows_its_equation(pairs):
    noisy, clean = pairs
    layer = SPLICE(4, 8).double().fit(noisy, clean=clean)
    y, x = np.concatenate(noisy), np.concatenate(clean)
    shares = slow.gmm_posteriors(y, layer.gmm)
    offsets = np.stack([np.average(x - y, 0, share) for share in shares.T])
    np.testing.assert_allclose(layer(torch.from_numpy(y)), y + shares @ offsets, atol=1e-8)


@pytest.mark.parametrize(
    "layer", [StereoHEQ(4, 8), StereoHEQ(4, 8, "hard"), SPLICE(4, 8)], ids=["soft", "hard", "splice"]
)
class TestPaired:
    def test_unseen_speech_comes_closer_to_its_twin(self, layer, pairs):
        noisy, clean = pairs
        layer.fit(noisy[2:], clean=clean[2:])
        y, x = torch.cat(noisy[:2]), torch.cat(clean[:2])
        assert (layer(y) - x).square().mean() < 0.3 * (y - x).square().mean()

    def test_gradcheck(self, layer):
        x = torch.randn(200, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        layer.fit([x.exp()], clean=[x])
        assert torch.autograd.gradcheck(lambda y: layer(y, [3, 1]), x[:6].view(2, 3, 4).requires_grad_())

    def test_more_gaussians_than_frames(self, layer):
        clean = torch.tensor([[1.0, 2, 3, 4], [5, 0, 0, 1]])
        layer.fit([clean + 2], clean=[clean])
        assert_close(layer(clean + 2), clean, atol=1e-3, rtol=0)
        assert layer(torch.full((1, 4), 1e4)).isfinite().all()

    def test_the_twin_is_required(self, layer):
        with pytest.raises(TypeError, match=r"fit\(noisy, clean=clean\)"):
            layer.fit([torch.zeros(9, 4)])


@pytest.mark.parametrize("second", [SPLICE, VTS])
def test_a_chain_keeps_the_clean_twin_as_it_is(pairs, second):
    noisy, clean = ([x.float() for x in side] for side in pairs)
    chain = Sequential(StereoHEQ(4, 4), second(4, 4), CMN()).fit(noisy, clean=clean)
    first = StereoHEQ(4, 4).fit(noisy, clean=clean)
    # EM keeps the mean of its data, which shows what each mixture was trained on.
    frames = torch.cat(clean if second is VTS else [first(y) for y in noisy])
    assert_close(chain[1].gmm.weights @ chain[1].gmm.means, frames.mean(0), atol=1e-3, rtol=1e-4)
    if second is SPLICE:
        assert_close(chain[:2](torch.cat(noisy)).mean(0), torch.cat(clean).mean(0), atol=1e-3, rtol=1e-4)
    assert_close(chain(noisy[0]), CMN()(chain[1](first(noisy[0]))))
