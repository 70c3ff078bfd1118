from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchheq
from tests import slow
from tests.layers.classes import FEATURES, LABELS, TEST, check_gradient, check_stream


def fitted(labels=LABELS, **options):
    return torchheq.AttributeHEQ(6, **options).double().fit(FEATURES, labels=labels)


@pytest.fixture(scope="module")
def paper():
    """Equations 4 to 11, from the training data to the global output, the posteriors and the class terms."""
    curve = slow.least_squares([slow.sigmoids(slow.levels(x)) for x in FEATURES], FEATURES)

    def globally(x):
        return (slow.sigmoids(slow.levels(x)) * curve).sum(-1)

    def order_statistics(x, posteriors):
        levels = [slow.pairwise_cdf(x, weights=torch.tensor(p)).nan_to_num().numpy() for p in posteriors.T]
        return np.stack([slow.sigmoids(u, 6) for u in levels], 2) * posteriors[:, None, :, None]

    targets, labels = [globally(x) for x in FEATURES], np.concatenate(LABELS)
    bases = [
        order_statistics(x, np.eye(6)[y]).reshape(len(x), 6, -1)
        for x, y in zip(FEATURES, LABELS, strict=True)
    ]
    coefficients = slow.least_squares(bases, targets).reshape(6, 6, 7)
    groups = [torch.tensor(np.concatenate(targets)[labels == label]) for label in range(6)]
    gaussians = SimpleNamespace(
        weights=torch.tensor([len(group) / len(labels) for group in groups]),
        means=torch.stack([group.mean(0) for group in groups]),
        variances=torch.stack([group.var(0, correction=0) for group in groups]),
    )
    posteriors = slow.gmm_posteriors(globally(TEST), gaussians)
    basis = order_statistics(TEST, posteriors)
    return SimpleNamespace(
        equalized=globally(TEST), posteriors=posteriors, basis=basis, terms=(basis * coefficients).sum(-1)
    )


def test_it_follows_the_paper(paper, path):
    assert_allclose(fitted(backoff=0)(TEST), paper.terms.sum(-1), atol=1e-3)


def test_a_class_backs_off_by_its_count(paper):
    counts = paper.posteriors.sum(0)
    trust = counts / (counts + 12)
    expected = paper.terms @ trust + paper.equalized * (paper.posteriors @ (1 - trust))[:, None]
    assert_allclose(fitted(backoff=12)(TEST), expected, atol=1e-3)
    assert_allclose(fitted(backoff=1e9)(TEST), paper.equalized, atol=1e-3)


def test_adaptation_follows_the_paper():
    layer = torchheq.MLAdaptedHEQ(torchheq.AttributeHEQ(6, 2, 3), 4).double()
    layer.fit(FEATURES, labels=[labels % 2 for labels in LABELS])
    posteriors = slow.gmm_posteriors(layer.base.global_heq(TEST).numpy(), layer.base.gmm)
    basis = np.concatenate(
        [
            slow.sigmoids(slow.pairwise_cdf(TEST, weights=torch.tensor(p)).numpy(), 3) * p[:, None, None]
            for p in posteriors.T
        ],
        -1,
    )
    layer.base.backoff = 0
    start = layer.base(TEST).numpy()
    expected = slow.ml_adapt(start, basis, layer.gmm, layer.base_variance.numpy(), 3.0)
    assert_allclose(layer(TEST), expected, atol=2e-3)
    assert np.abs(expected - start).max() > 0.1


def test_a_class_that_training_lacks_changes_nothing():
    assert_close(fitted(num_classes=8)(TEST), fitted()(TEST), atol=1e-2, rtol=0)


@pytest.mark.parametrize("backoff", [0, 30])
def test_absent_classes_and_one_frame_stay_finite(backoff):
    layer = fitted(backoff=backoff)
    layer.gmm.means[3] += 1e3  # No frame has any weight in this class.
    for length in 1, 40:
        features = TEST[:length].float().requires_grad_()
        output = layer(features)
        assert output.isfinite().all() and torch.autograd.grad(output.sum(), features)[0].isfinite().all()


def test_without_labels_it_finds_the_classes():
    layer = torchheq.AttributeHEQ(6).double().fit(FEATURES)
    found = torch.cat([layer.gmm(layer.global_heq(x)).argmax(-1) for x in FEATURES])
    table = torch.bincount(6 * found + torch.cat(LABELS), minlength=36).view(6, 6)
    assert table.amax(1).sum() > 0.7 * table.sum()


def test_negative_labels_are_left_out_and_high_ones_refused():
    layer = fitted([torch.where(labels == 5, -1, labels) for labels in LABELS])
    assert layer.gmm.weights[5] < 1e-8
    assert_close(layer.coefficients[:5], fitted().coefficients[:5], atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match=r"below num_classes, 5, but one is 5.*manner_labels.*--phones"):
        fitted(num_classes=5)
    with pytest.raises(ValueError, match="every label is negative"):
        fitted([labels - 9 for labels in LABELS])


def test_gradcheck():
    layer = torchheq.MLAdaptedHEQ(torchheq.AttributeHEQ(6, cdf=torchheq.SoftRank(0.5)), 4).double()
    layer.fit(FEATURES, labels=LABELS)
    check_gradient(layer.base)
    check_gradient(layer)


@pytest.mark.parametrize("warm_up", [0, 8])
def test_it_streams(warm_up):
    check_stream(fitted(cdf=torchheq.WindowRank(20, False, warm_up=warm_up, num_features=6)))


def test_phone_names_are_sent_to_manner_labels():
    with pytest.raises(TypeError, match=r"Item 0 .*manner_labels"):
        torchheq.AttributeHEQ(1).fit([torch.zeros(2, 1)], labels=[["S", "IH"]])
