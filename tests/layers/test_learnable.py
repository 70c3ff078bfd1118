import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import nn
from torch.testing import assert_close

import torchheq
from tests.deployment.cases import hard_batch


def moved(layer, spread=1.0):
    generator = torch.Generator().manual_seed(0)
    for parameter in layer.parameters():
        parameter.data = spread / 3 * torch.randn(parameter.shape, generator=generator).to(parameter)
    return layer


def descend(parameters, loss, steps, rate):
    """Return the loss before and after some steps of Adam."""
    optimizer, first = torch.optim.Adam(parameters, rate), loss().item()
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    return first, loss().item()


def test_it_follows_its_equation(utterances, path):
    features, layer = utterances[0].double(), moved(torchheq.LearnableHEQ(39, curvature=1.5).double())
    assert (layer.curvatures < 0).any() and (layer.curvatures > 0).any()
    changes = (
        3 * p.detach().numpy() for p in (layer.temperature_change, layer.curvature_change, layer.blend_change)
    )
    expected = []
    for x, temperature, curvature, blend in zip(features.numpy().T, *changes, strict=True):
        z = stats.zscore(x)
        levels = stats.laplace.cdf((z[:, None] - z) / (0.2 * np.exp(temperature))).mean(1)
        c, b = 1.5 + 2 * curvature, special.expit(special.logit(0.8) + blend)
        curve = np.exp(c * (np.arange(64) + 0.5) / 64) / c
        expected.append(b * (np.exp(c * levels) / c - curve.mean()) / curve.std() + (1 - b) * z)
    assert_close(layer(features), torch.tensor(np.array(expected).T))


def test_the_causal_form_follows_its_equation(speech, path):
    features, layer = speech[0][:40, :4].double(), moved(torchheq.LearnableHEQ(4, window=9).double())
    c, b = layer.curvatures.detach().numpy(), layer.blends.detach().numpy()
    curve, expected = np.exp(c * (np.arange(64)[:, None] + 0.5) / 64) / c, []
    for stop in range(1, 41):
        x = features.numpy()[max(0, stop - 9) : stop]
        rank = (stats.rankdata(x, axis=0)[-1] - 0.5) / len(x)
        z = (x[-1] - x.mean(0)) / np.maximum(x.std(0), 1e-9)
        expected.append(b * (np.exp(c * rank) / c - curve.mean(0)) / curve.std(0) + (1 - b) * z)
    assert_close(layer(features), torch.tensor(np.array(expected)))


def test_the_paths_agree_on_hard_input():
    layer, (features, lengths) = moved(torchheq.LearnableHEQ(5, curvature=1).double()), hard_batch(5, 41)
    features = features[..., :5].double()
    features[0, 9, 1], features[0, :, 3], features[1, :, 3] = torch.inf, -torch.inf, torch.nan
    layer.curvature_change.data[4] = -1 / 6  # A straight line.
    incoming = torch.randn(features.shape, generator=torch.Generator().manual_seed(0)).double()

    def results():
        output = layer(features.requires_grad_(), lengths)
        return output, torch.autograd.grad(output, [features, *layer.parameters()], incoming)

    with torchheq.functional.portable_path():
        expected = results()
    assert_close(results(), expected, equal_nan=True)
    assert all(gradient.isfinite().all() for gradient in expected[1])


def test_a_blend_of_zero_is_cmvn_whatever_is_learned(speech):
    layer = moved(torchheq.LearnableHEQ(39, blend=0), 5)
    assert_close(layer(speech[0]), torchheq.CMVN()(speech[0]))


def test_a_curvature_of_zero_is_a_straight_line_that_can_still_bend(speech):
    layer = torchheq.LearnableHEQ(39, curvature=0, blend=1)
    output = layer(speech[0])
    assert_close(output, 12**0.5 * (torchheq.SoftRank(0.2)(speech[0]) - 0.5), atol=0.01, rtol=0)
    output.pow(3).sum().backward()
    assert (layer.curvature_change.grad > 0).all()


@pytest.mark.parametrize("curvature", [0, 3, 7])
def test_the_reference_has_mean_zero_and_variance_one(curvature):
    features = torch.rand(4000, 1, generator=torch.Generator().manual_seed(0)).log()
    output = torchheq.LearnableHEQ(1, temperature=1e-4, curvature=curvature, blend=1)(features).detach()
    assert abs(output.mean()) < 0.01 and abs(output.std() - 1) < 0.01


@pytest.mark.parametrize("spread", [0, 1, 10, 1000])
def test_it_keeps_order_and_stays_finite_whatever_is_learned(speech, spread, path):
    layer, features = moved(torchheq.LearnableHEQ(39), spread), speech[0].sort(0).values.requires_grad_()
    output = layer(features)
    assert (output.diff(dim=0) > -1e-4).all() and (output[-1] > output[0]).all()
    assert not output.diff(dim=0)[features.diff(dim=0) == 0].any()
    output.square().mean().backward()
    assert all(x.grad.isfinite().all() for x in (features, *layer.parameters()))


def test_gain_and_offset_change_nothing(speech):
    layer = moved(torchheq.LearnableHEQ(39))
    assert_close(layer(4 * speech[0] - 30), layer(speech[0]), atol=1e-4, rtol=1e-4)


def test_gradcheck(path):
    layer = moved(torchheq.LearnableHEQ(3).double())
    features = torch.randn(2, 7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    names, parameters = zip(*layer.named_parameters(), strict=True)

    def call(features, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (features, [7, 4]))

    assert torch.autograd.gradcheck(call, (features.requires_grad_(), *parameters))


def test_weight_decay_leads_back_to_the_arguments(speech):
    layer = moved(torchheq.LearnableHEQ(39, temperature=0.3, curvature=4, blend=0.6))
    optimizer = torch.optim.AdamW(layer.parameters(), 0.5, weight_decay=1)
    for _ in range(30):
        (0 * layer(speech[0]).sum()).backward()
        optimizer.step()
    for values, start in (layer.temperatures, 0.3), (layer.curvatures, 4.0), (layer.blends, 0.6):
        assert_close(values, torch.full((39,), start))


def test_training_finds_each_features_settings(speech):
    features, teacher, layer = (
        speech[0][:, :4],
        moved(torchheq.LearnableHEQ(4), 0.7),
        torchheq.LearnableHEQ(4),
    )
    target = teacher(features).detach()
    descend(layer.parameters(), lambda: (layer(features) - target).square().mean(), 300, 0.02)
    assert_close(layer.state_dict(), teacher.state_dict(), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blend": 1.5}, "blend must be between 0"),
        ({"blend": -0.1}, "blend must be finite and at least 0"),
        ({"temperature": 0}, "temperature must be finite and above 0"),
        ({"curvature": 21}, "curvature must be at most 20"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        torchheq.LearnableHEQ(3, **options)


@pytest.mark.parametrize(
    "layer",
    [torchheq.GaussianHEQ(), torchheq.GaussianHEQ(cdf=torchheq.SoftRank()), torchheq.LearnableHEQ(13)],
    ids=["exact", "soft", "learnable"],
)
def test_a_stage_before_the_ranks_learns_to_undo_crosstalk(speech, layer):
    clean = torchheq.CMVN()(torch.cat(speech[:4])[:, :13])
    mixture = torch.eye(13) + 0.2 * torch.randn(13, 13, generator=torch.Generator().manual_seed(0))
    target, stage = layer(clean).detach(), nn.Parameter(torch.eye(13))
    before, after = descend(
        [stage], lambda: (layer(clean @ mixture @ stage) - target).square().mean(), 120, 0.03
    )
    assert after < 0.02 * before
    product = (mixture @ stage).detach()  # Ranks ignore each feature's scale, so any diagonal is a solution.
    assert_close(product / product.diagonal(), torch.eye(13), atol=0.1, rtol=0)


def test_a_sigmoid_reference_trains_through_the_adaptations_solve(speech):
    clean = [x[:, :6] for x in speech[:8]]
    layer = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(6, trainable=True), 8).fit(clean).double()
    (coefficients,) = layer.parameters()
    features = clean[0].double()
    target = features + 0.5 * features.std(0) * torchheq.CMVN()(features).square()

    def loss():
        return (layer(features) - target).square().mean()

    # The gradient is that of the whole layer, and not what holding the solve's result constant would give.
    (gradient,) = torch.autograd.grad(loss(), coefficients)
    assert torch.autograd.gradcheck(lambda _: loss(), coefficients, fast_mode=True)
    base = layer.base(features)
    held = (base + (layer(features) - base).detach() - target).square().mean()
    assert (gradient - torch.autograd.grad(held, coefficients)[0]).norm() > 0.02 * gradient.norm()

    before, after = descend([coefficients], loss, 100, 2.0)
    assert after < 0.1 * before
