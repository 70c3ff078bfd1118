import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import norm
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

import torchheq
from tests import slow
from tests.contract import cases
from torchheq.cli import build_method


def trained(name):
    layer, generator = cases.fitted(name).double(), torch.Generator().manual_seed(0)
    for parameter in layer.parameters():
        parameter.data += 0.03 * torch.randn(parameter.shape, generator=generator)
    return layer.requires_grad_(False)


def slow_parts(layer, x):
    """The soft ranks' plain sigmoids, and the output that the layer's curves give them."""
    ranks = slow.pairwise_cdf(x, layer.temperatures).numpy()
    basis = slow.sigmoids(ranks)
    return basis, (basis * np.diff(layer.coefficients.numpy(), prepend=0)).sum(-1)


def test_it_is_a_sum_of_sigmoids_on_soft_ranks(path):
    layer, x = trained("PHEQ"), cases.batch()[1].double()
    np.testing.assert_allclose(layer(x), slow_parts(layer, x)[1], atol=1e-6)


def test_the_adaptation_is_the_least_squares_problem_written_slowly(path):
    layer, x = trained("PHEQ-adapted"), cases.batch()[1].double()
    layer.log_factors[0] = layer.log_alpha_change[:] = 0
    basis, y = slow_parts(layer, x)
    mixture, pace = layer.mixture, layer._pace.double()
    scores, means = (
        (mixture.scores + layer.score_change).numpy(),
        (mixture.means + layer.mean_change @ pace).numpy(),
    )
    precisions = (mixture.log_precisions + layer.log_precision_change @ pace).exp().numpy()
    components = np.pad(y @ layer.mixture.projection.numpy(), [(4, 4), (0, 0)])
    context = (
        np.stack([components[t : t + 9 : 2].ravel() for t in range(len(y))]) - layer.mixture.origin.numpy()
    )
    posteriors = softmax(np.hstack([context, context**2, np.ones((len(y), 1))]) @ scores.T, axis=1)

    adapted = np.empty_like(y)
    for d in range(cases.WIDTH):
        roots = np.sqrt(
            np.concatenate([*(posteriors * precisions[:, d] / 2).T, np.full(len(y), layer.alpha)])
        )
        targets = np.concatenate([means[:, d].repeat(len(y)), y[:, d]])
        rows = roots[:, None] * np.tile(basis[:, d], (len(means) + 1, 1))
        adapted[:, d] = basis[:, d] @ np.linalg.lstsq(rows, roots * targets, rcond=None)[0]
    assert np.abs(adapted - y).max() > 0.3
    np.testing.assert_allclose(
        layer(x), adapted * layer.restoring_gain.numpy() + layer.restoring_offset.numpy(), atol=0.02
    )

    found = layer.adaptation(x)
    for values, reported in (y, found.log_likelihood_before), (adapted, found.log_likelihood_after):
        densities = norm.logpdf(values[:, None], means, precisions**-0.5).sum(-1)
        assert reported.item() == pytest.approx((posteriors * densities).sum(1).mean(), abs=0.01)
    assert found.log_likelihood_after > found.log_likelihood_before


@pytest.mark.parametrize(("adapt", "fit"), [(False, False), (False, True), (True, True)])
def test_the_output_is_standardized_on_any_scale(utterances, adapt, fit):
    layer = torchheq.PHEQ(39, adapt=adapt, num_gaussians=8).requires_grad_(False)
    if fit:
        layer.fit([14 + 3 * x for x in utterances[3:]])
    output = torch.cat([layer(x) for x in utterances[:3]])
    assert output.mean(0).abs().max() < 0.25 and (output.std(0) - 1).abs().max() < 0.3
    assert_close(layer(1e4 * utterances[0].double() - 5e4), layer(utterances[0].double()))


def test_every_parameter_trains_through_the_solve(path):
    layer, lengths = trained("PHEQ-adapted").requires_grad_(), torch.tensor([30, 5, 26])
    parameters, features = dict(layer.named_parameters()), cases.batch()[:3, :30].double().requires_grad_()

    def call(x, *values):
        return functional_call(layer, dict(zip(parameters, values, strict=True)), (x, lengths, [0, 1, 0]))

    assert gradcheck(call, (features, *parameters.values()), fast_mode=True)


def test_a_second_fit_keeps_the_trained_curves():
    layer, probabilities = trained("PHEQ-adapted"), torch.linspace(0, 1, 9)
    curves, temperatures = layer.reference_curve(probabilities), layer.temperatures
    means = layer.mixture.means.clone()
    cases.fit(layer, range(20, 26))
    assert torch.equal(layer.reference_curve(probabilities), curves) and torch.equal(
        layer.temperatures, temperatures
    )
    assert not torch.allclose(layer.mixture.means, means) and not layer.mean_change.any()


def test_a_layer_that_does_not_adapt_says_so():
    layer = torchheq.PHEQ(cases.WIDTH)
    for call in layer.adaptation, lambda x: layer(x, speakers=[0, 0, 1, 1]):
        with pytest.raises(ValueError, match=r"PHEQ\(6, adapt=True\)"):
            call(cases.batch())


def test_the_command_line_builds_it():
    assert build_method("pheq(adapt=true)", num_features=80, sample_rate=16000).adapt is True
