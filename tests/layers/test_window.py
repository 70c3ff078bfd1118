"""WindowRank against each window ranked on its own."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from recipes.benchmark.tracing import observed
from tests import slow
from torchheq import GaussianHEQ, Rank, SigmoidHEQ, WindowRank
from torchheq.functional import portable_path, window_ranks


def bounds(t, length, window, center):
    """Kaldi's rule: a centred window that overhangs an end is shifted back inside."""
    if not center:
        return max(0, t + 1 - window), t + 1
    start = t - window // 2
    start -= min(start, 0)
    start -= max(start + window - length, 0)
    return max(start, 0), start + window


def each_window(rank, x, window, center):
    spans = [bounds(t, len(x), window, center) for t in range(len(x))]
    return torch.stack([rank(slice(*span))[t - span[0]] for t, span in enumerate(spans)])


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("window", [1, 2, 15, 60, 300])
def test_levels_are_the_ranks_within_each_window(utterances, window, center, path):
    x, lengths = torch.cat(utterances)[:90, :18], [90, 1, 37]
    output = WindowRank(window, center)(x.expand(3, -1, -1), lengths)
    for row, length in zip(output, lengths, strict=True):
        part = x[:length]
        expected = each_window(
            lambda span, part=part: torch.tensor(slow.levels(part[span])), part, window, center
        )
        assert_close(row[:length], expected.float())


@pytest.mark.parametrize("center", [True, False])
def test_weights_and_the_soft_gradient(center, path, monkeypatch):
    monkeypatch.setattr(window_ranks, "_BLOCK_VALUES", 200)  # Several blocks of places.
    generator = torch.Generator().manual_seed(0)
    x, mixture = torch.randn(2, 20, 3, dtype=torch.float64, generator=generator)
    x[9] = x[8]
    weights = torch.rand(20, dtype=torch.float64, generator=generator).requires_grad_()
    x.requires_grad_()

    def reference(temperature):
        def rank(span):
            lone = len(x[span]) == 1
            return slow.pairwise_cdf(x[span], None if lone else temperature, weights[span])

        return each_window(rank, x, 7, center)

    output = WindowRank(7, center, temperature=0.3)(x, weights=weights)
    assert_close(output, reference(None))
    to_features, to_weights = torch.autograd.grad(output, (x, weights), mixture)
    assert_close(to_features, torch.autograd.grad(reference(0.3), x, mixture)[0])
    assert_close(to_weights, torch.autograd.grad(reference(None), weights, mixture)[0])
    assert torch.autograd.gradcheck(
        lambda w: WindowRank(7, center)(x.detach(), weights=w), weights, fast_mode=True
    )


@pytest.mark.parametrize("temperature", [0.0, 0.1])
def test_a_window_wider_than_the_utterance_is_rank(temperature, path):
    generator = torch.Generator().manual_seed(0)
    x, mixture = torch.randn(2, 3, 30, 4, dtype=torch.float64, generator=generator)
    x[0, 3, 0], x[0, :4, 1], x[1, 5, 1], x[..., 2] = torch.nan, -torch.inf, torch.inf, 7
    weights = torch.rand(3, 30, dtype=torch.float64, generator=generator) * torch.tensor([[1], [1], [0]])
    inputs, results = (x.requires_grad_(), weights.requires_grad_()), []
    for layer in Rank(temperature), WindowRank(99, temperature=temperature):
        output = layer(x, [30, 12, 30], weights=weights)
        results.append((output, torch.autograd.grad(output, inputs, mixture)))
    assert_close(*results, equal_nan=True)


@pytest.mark.parametrize("window", [4, 16])
def test_the_portable_path_holds_no_tensor_that_grows_with_the_window(window):
    hour, sizes = torch.empty(360_000, 39, device="meta", requires_grad=True), {}

    def observe(name, tensors):
        sizes[name] = max(sizes.get(name, 0), *(tensor.numel() for tensor in tensors))

    with portable_path(), observed(observe):
        WindowRank(window)(hour).sum().backward()
    assert "aten::embedding" in sizes and "aten::index_add_" in sizes  # It saw inside both passes.
    assert max(sizes.values()) == hour.numel() + 39


def test_warm_up_stands_training_quantiles_before_the_utterance(path):
    generator = torch.Generator().manual_seed(0)
    training, x = 5 + torch.randn(2, 4000, 2, generator=generator)
    layer = WindowRank(60, False, warm_up=50, num_features=2).fit([training])
    expected = np.quantile(training, (np.arange(50) + 0.5) / 50, axis=0)
    np.testing.assert_allclose(layer.quantiles.sort(0).values, expected, atol=0.02)
    assert_close(layer(x[:90]), WindowRank(60, False)(torch.cat([layer.quantiles, x[:90]]))[50:])
    # However many have left the window, the rest still cover the distribution evenly.
    for remaining in range(5, 50):
        levels = torch.special.ndtr(layer.quantiles[-remaining:, 0] - 5).sort().values
        assert (levels - (torch.arange(remaining) + 0.5) / remaining).abs().max() < 2 / remaining


def test_the_layer_that_holds_a_warm_up_fits_it():
    layer = GaussianHEQ(cdf=WindowRank(9, False, warm_up=5, num_features=2))
    assert not layer.is_fitted and layer.num_features == 2
    for call in layer, layer.stream:
        with pytest.raises(RuntimeError, match="not fitted"):
            call(torch.zeros(3, 2))
    assert layer.fit([torch.rand(50, 2)])(torch.full((1, 2), 9.0)).gt(1).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: WindowRank(0), "window must be at least 1"),
        (lambda: WindowRank(9, warm_up=3, num_features=2), "center=False"),
        (lambda: WindowRank(9, False, warm_up=9, num_features=2), "less than the window"),
        (lambda: WindowRank(9, False, warm_up=3), "Pass num_features"),
        (lambda: SigmoidHEQ(3, cdf=WindowRank(num_features=2)), "built for 2 features"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("center", [True, False])
def test_a_burst_leaves_no_trace_in_the_gradient_once_it_is_out_of_the_window(center, path):
    x, mixture = torch.randn(2, 60, 2, generator=torch.Generator().manual_seed(0))
    x[45:, 1] = 0.1
    loud, weights = x.clone(), torch.ones(60)
    loud[5:9] *= 1e12
    gradients = [
        torch.autograd.grad(WindowRank(7, center)(item.requires_grad_(), weights=mass), item, mixture)[0][25:]
        for item, mass in [(x, weights), (loud, weights.index_fill(0, torch.tensor(3), 1e20))]
    ]
    assert_close(*gradients, atol=1e-4, rtol=1e-4)
    assert not gradients[1][-5:, 1].any()
