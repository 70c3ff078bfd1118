from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.mixture import GaussianMixture
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.nn.utils.rnn import pad_sequence

import torchheq
from tests import slow
from tests.contract import cases


@pytest.mark.parametrize(
    ("cls", "basis"), [(torchheq.SigmoidHEQ, slow.sigmoids), (torchheq.PolynomialHEQ, slow.powers)]
)
def test_it_maximizes_the_papers_objective(utterances, cls, basis, path):
    test, *train = utterances
    layer = torchheq.MLAdaptedHEQ(cls(39), 8).fit(train)
    variance = torch.cat([layer.base(x) for x in train]).double().var(0, correction=0).numpy()
    initial = layer.base(test.double()).numpy()
    expected = slow.ml_adapt(initial, basis(slow.levels(test)), layer.gmm, variance, alpha=3)
    assert (np.abs(expected - initial) / variance**0.5).max() > 0.1
    # Where ties leave few distinct levels the problem is nearly singular, and the ridge has a say.
    tolerance = np.where([len(column.unique()) >= 30 for column in test.T], 5e-4, 5e-2)
    assert (tolerance == 5e-4).sum() >= 13
    for features in test, test.double():
        assert (np.abs(layer(features).numpy() - expected) / variance**0.5 < tolerance).all()


def test_short_utterances_stay_close_to_the_base(utterances):
    layer = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(39), 16).fit(utterances)
    lengths = torch.tensor([1, 2, 3, 5, 8, 12])
    features = pad_sequence(utterances[:6], True)[:, 30:42]
    change = (layer(features, lengths) - layer.base(features, lengths)) / torch.cat(utterances).std(0)
    assert change.abs().max() < 0.5 and change[:3].abs().max() < 0.1


def test_a_huge_penalty_means_no_adaptation():
    layer = cases.fitted("MLAdaptedHEQ")
    layer.alpha = 1e9
    torch.testing.assert_close(layer(cases.batch()), layer.base(cases.batch()))


@pytest.mark.parametrize("copies", [1, 16])
@pytest.mark.parametrize("requires_grad", [False, True])
def test_one_solve_serves_the_whole_batch(copies, requires_grad):
    layer, lengths = cases.fitted("MLAdaptedHEQ"), cases.LENGTHS.repeat(copies)
    features = cases.batch().repeat(copies, 1, 1).requires_grad_(requires_grad)
    with mock.patch("torch.linalg.solve", side_effect=lambda matrix, rhs: 0 * rhs) as solve:
        output = layer(features, lengths)
    assert [call.args[0].shape for call in solve.call_args_list] == [(4 * copies, cases.WIDTH, 12, 12)]
    # The adaptation is that solve's result, and nothing else.
    torch.testing.assert_close(output, layer.base(features, lengths), rtol=0, atol=1e-4)


def test_gradcheck_through_the_solve(path):
    base = torchheq.SigmoidHEQ(cases.WIDTH, cdf=torchheq.SoftRank(0.3), trainable=True)
    layer, lengths = cases.fit(torchheq.MLAdaptedHEQ(base, 4)).double(), torch.tensor([30, 5])

    def call(x, coefficients):
        return functional_call(layer, {"base.coefficients": coefficients}, (x, lengths))

    assert gradcheck(
        call, (cases.batch()[:2, :30].double().requires_grad_(), base.coefficients), fast_mode=True
    )


def test_the_mixture_is_as_likely_as_scikit_learns(utterances):
    layer = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(39), 16).fit(utterances)
    frames = torch.cat([layer.base(x) for x in utterances]).double().numpy()
    peer = GaussianMixture(16, covariance_type="diag", reg_covar=1e-3, random_state=0).fit(frames)
    theirs = peer.score(frames)
    peer.weights_, peer.means_ = layer.gmm.weights.double().numpy(), layer.gmm.means.double().numpy()
    peer.precisions_cholesky_ = layer.gmm.variances.double().rsqrt().numpy()
    assert peer.score(frames) > theirs - 0.5
    np.testing.assert_allclose(layer.gmm(torch.from_numpy(frames)), peer.predict_proba(frames), atol=1e-6)


def test_more_gaussians_than_frames():
    layer = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(cases.WIDTH)).fit([cases.batch()[0, :5]])
    assert layer(cases.batch()).isfinite().all() and layer.gmm.weights.sum().item() == pytest.approx(1)
