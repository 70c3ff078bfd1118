"""The CPU path's pieces and kernels give what the whole batch gives in plain torch."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchheq
from tests.contract import cases
from torchheq.functional import pieces, portable_path

LENGTHS = torch.tensor([9, 70, 0, 1, 36, 8, 69, 2])
NAMES = [
    *("MLAdaptedHEQ", "MLAdaptedHEQ-polynomial", "MLAdaptedHEQ-attribute", "AttributeHEQ", "ClassHEQ"),
    *("StereoHEQ", "StereoHEQ-hard-trainable", "SPLICE", "VTS-deltas", "VTS-log_mel"),
    *("QuantileHEQ", "HLDA-narrow-trainable", "ARMA", "Deltas"),
]


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_VALUES", 250)
    monkeypatch.setattr(pieces, "_MIN_FRAMES", 16)


def batch(finite):
    """Two of the features are full of ties."""
    features = torch.cat([cases.batch(), cases.batch(4)]).double()
    features[..., :2] = features[..., :2].round()
    if not finite:
        features[1, 3, 1], features[4, :2, 2], features[0, 9:] = torch.nan, -torch.inf, torch.nan
    return features


def with_gradient(layer, features, lengths):
    """The output, and the gradient of a fixed mixture of its values other than NaN."""
    features = features.clone().requires_grad_()
    output = layer(features, lengths)
    mixture = torch.randn(output.shape, generator=torch.Generator().manual_seed(1)).to(output)
    (torch.where(output.isnan(), 0, output) * mixture).sum().backward()
    return output.detach(), features.grad


@pytest.mark.parametrize("finite", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_a_layer_in_pieces_matches_the_whole(name, finite):
    layer, features = cases.fitted(name), batch(finite)
    with portable_path():
        expected = with_gradient(layer, features, LENGTHS)
    assert_close(with_gradient(layer, features, LENGTHS), expected, equal_nan=True)
    output = layer(features, LENGTHS)
    assert_close(output, expected[0], equal_nan=True)
    assert output.is_contiguous() and not layer(features, 0 * LENGTHS).any()


@pytest.mark.parametrize("rule", ["likelihood", "snr"])
def test_model_adaptation_in_pieces_matches_the_whole(rule):
    adapter = torchheq.ModelHEQ(cases.WIDTH, variance_rule=rule).fit(list(cases.batch(9)))
    means = cases.batch(9)[1, :12].double().view(4, 3, -1)
    states, shares = torch.arange(8 * 70).view(8, 70) % 4, torch.full((8, 70, 3), 1 / 3)

    def results():
        features, variances = batch(finite=False).requires_grad_(), torch.ones_like(means)
        model = adapter(means, variances, features, LENGTHS)
        regression = torchheq.MLLR(cases.WIDTH, 2).double()
        regression.update(means, variances, features, shares, LENGTHS, states=states)
        return model, torch.autograd.grad((model[0] * model[1]).sum(), features), regression(means)

    with portable_path():
        expected = results()
    assert_close(results(), expected)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_kernel_does_not_swallow_a_tangent():
    layer, features, tangent = torchheq.Deltas(), cases.batch(), cases.batch(4)
    with forward_ad.dual_level():
        output = layer(forward_ad.make_dual(features, tangent))
        assert_close(forward_ad.unpack_dual(output).tangent, layer(tangent))


def test_a_long_recording_in_stretches_is_denoised_as_a_whole(monkeypatch):
    chain = torchheq.pretrained("robust-mels").layers[0]
    log_mels, lengths = (
        3 * torch.randn(2, 130, 80, generator=torch.Generator().manual_seed(0)),
        torch.tensor([130, 70]),
    )

    def results():
        output = chain.vtln(chain.denoiser.network(log_mels.requires_grad_(), lengths), lengths)
        return output, *torch.autograd.grad(output.square().mean(), log_mels)

    expected = results()
    monkeypatch.setattr(pieces, "_LONG", 100)
    monkeypatch.setattr(pieces, "_STRETCH", 40)
    assert len(pieces.split_if_long(log_mels)) == 3
    assert_close(results(), expected, atol=1e-4, rtol=1e-4)
