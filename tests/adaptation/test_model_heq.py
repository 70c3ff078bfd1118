"""ModelHEQ against the paper's equations 8 to 12, one mean at a time."""

import math

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import norm
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import torchheq
from torchheq import ModelHEQ

RULES = ["likelihood", "snr", "none"]


def slow_means(means, training, y):
    result, size = np.empty_like(means), len(y)
    for k in range(means.shape[1]):
        counts, edges = np.histogram(training[:, k], 64)
        ordered = np.sort(y[:, k])
        ordered = np.append(ordered, 2 * ordered[-1] - ordered[max(size - 2, 0)])
        for i, level in enumerate(
            np.interp(means[:, k], edges, np.append(0, counts.cumsum()) / len(training))
        ):
            m = max(1, math.ceil(size * level))
            alpha = m - size * level
            result[i, k] = alpha * ordered[m - 1] + (1 - alpha) * ordered[m]
    return result


def slow_factors(rule, means, variances, training, y):
    factors = np.ones(y.shape[1])
    if rule == "snr":
        energy = np.exp(2 * y[:, 0] / 23)
        beta = np.clip(0.9 - 0.028 * 10 * np.log10(energy.mean() / energy[:10].mean()), 0, 1)
        return 1 - beta + beta * y.var(0) / training.var(0)
    for _ in range(2 if rule == "likelihood" else 0):
        shares = softmax(norm.logpdf(y[:, None], means, np.sqrt(factors * variances)).sum(2), 1)
        factors = (10 + (shares[..., None] * (y[:, None] - means) ** 2 / variances).sum((0, 1))) / (
            10 + len(y)
        )
    return factors


@pytest.mark.parametrize("rule", RULES)
def test_it_follows_its_equations(utterances, rule, monkeypatch):
    monkeypatch.setattr("torchheq.functional.pieces._VALUES", 2000)
    # The jitter keeps values off the edges of bins, where either side would be right.
    training = torch.cat(utterances[:8])[:, :5].double()
    training += 1e-3 * torch.rand(training.shape, generator=torch.Generator().manual_seed(0))
    means = torch.cat([training[:180:10], training.amin(0, True) - 1, training.amax(0, True) + 1])
    variances = training.var(0) * torch.linspace(0.1, 0.5, 20)[:, None]
    tests = [0.6 * x[:, :5].double() + 3 for x in (utterances[9], utterances[10][:1], utterances[11][20:45])]
    adapter = ModelHEQ(5, variance_rule=rule).double().fit([training])
    model, padded = (means.view(5, 4, 5), variances.view(5, 4, 5)), pad_sequence(tests, True, torch.nan)
    moved, scaled = adapter(*model, padded, [len(y) for y in tests])
    for index, y in enumerate(tests):
        expected = slow_means(means.numpy(), training.numpy(), y.numpy())
        factors = slow_factors(rule, expected, variances.numpy(), training.numpy(), y.numpy())
        np.testing.assert_allclose(moved[index].flatten(0, 1), expected, atol=1e-8)
        np.testing.assert_allclose(scaled[index].flatten(0, 1), factors * variances.numpy(), rtol=1e-7)
        alone = adapter(*(item.float() for item in model), y.float())
        assert_close(alone, (moved[index].float(), scaled[index].float()), atol=1e-3, rtol=1e-3)


@pytest.fixture(params=RULES)
def case(request):
    draws = torch.randn(3, 60, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    adapter = ModelHEQ(2, 8, variance_rule=request.param, noise_frames=2).fit([draws[0]])
    return adapter, 0.5 * draws[1, :4], draws[1, 4:8].exp(), draws[2].view(3, 20, 2)


def test_gradcheck(case):
    adapter, *inputs = case
    inputs = [item.clone().requires_grad_() for item in inputs]
    assert torch.autograd.gradcheck(lambda *x: adapter(*x, [20, 1, 0]), inputs, fast_mode=True)


def test_what_is_not_finite_is_left_out(case):
    adapter, means, variances, features = case
    spoiled = torch.cat([torch.tensor([[-torch.inf] * 2, [torch.nan] * 2]), features[0]]).requires_grad_()
    results = adapter(means, variances, spoiled)
    assert_close(results, adapter(means, variances, features[0]))
    assert torch.autograd.grad(sum(item.sum() for item in results), spoiled)[0].isfinite().all()
    for nothing in spoiled[:2], spoiled[:0]:
        assert_close(adapter(means, variances, nothing), (means, variances))
    assert adapter(means, variances, features[:0])[0].shape == (0, 4, 2)


def test_a_constant_gives_a_usable_model(case):
    adapter, means, variances, _ = case
    moved, scaled = adapter(means, variances, torch.full((5000, 2), -50.0))
    assert moved.eq(-50).all() and (scaled > 0.009 * variances).all()


def test_it_can_be_saved_and_stays_on_its_device(case, tmp_path):
    adapter, *inputs = case
    torchheq.save(adapter, tmp_path / "adapter.safetensors")
    loaded = torchheq.load(tmp_path / "adapter.safetensors")
    assert_close(loaded(*inputs), adapter(*inputs), atol=0, rtol=0)
    assert all(item.is_meta for item in loaded.to("meta")(*(item.to("meta") for item in inputs)))


def test_the_snr_can_be_estimated_or_given():
    log_energy = torch.tensor([1.0] * 10 + [199.0] * 10).log()[:, None]
    adapter = ModelHEQ(1, variance_rule="snr", energy_scale=1)
    model = torch.zeros(1), torch.ones(1)
    with pytest.raises(RuntimeError, match="not fitted"):
        adapter(*model, log_energy)
    assert_close(adapter.fit([2 * log_energy]).estimate_snr(log_energy), torch.tensor(20.0))
    batch = log_energy.expand(3, -1, -1)
    _, variances = adapter(*model, batch, snr=torch.tensor([40, 0, -20]))
    assert_close(variances.flatten(), torch.tensor([1, 0.1 + 0.9 / 4, 1 / 4]))
    with pytest.raises(ValueError, match="one for each of the 3"):
        adapter(*model, batch, snr=torch.zeros(2))
    with pytest.raises(TypeError, match="no use for snr"):
        ModelHEQ(1).fit([log_energy])(*model, batch, snr=5)
