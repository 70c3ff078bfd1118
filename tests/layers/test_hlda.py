import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchheq
from tests.layers.classes import FEATURES, LABELS, TEST, check_gradient, spliced

FRAMES, CLASSES = np.concatenate([spliced(x, 1) for x in FEATURES]), np.concatenate(LABELS)
COUNTS, TOTAL = np.bincount(CLASSES), np.cov(FRAMES.T, bias=True)
COVARIANCES = [np.cov(FRAMES[label == CLASSES].T, bias=True) for label in range(6)]
POOLED = np.average(COVARIANCES, 0, COUNTS)
SMOOTHED = [(n * matrix + 10 * POOLED) / (n + 10) for n, matrix in zip(COUNTS, COVARIANCES, strict=True)]


def fitted(num_outputs=3, labels=LABELS, **options):
    return torchheq.HLDA(6, num_outputs, context=1, **options).double().fit(FEATURES, labels=labels)


def assert_same_up_to_sign(output, rows, tolerance):
    expected = (spliced(TEST, 1) - FRAMES.mean(0)) @ rows.T / np.sqrt(np.diag(rows @ TOTAL @ rows.T))
    assert_allclose(output, expected * np.sign((output.numpy() * expected).sum(0)), atol=tolerance)


def test_it_starts_from_lda():
    assert_same_up_to_sign(fitted(num_iterations=0)(TEST), scipy.linalg.eigh(POOLED, TOTAL)[1].T[:3], 1e-2)


def test_it_follows_the_row_by_row_update_of_the_square_matrix():
    rows = fitted(num_iterations=0).weight.numpy()
    for _ in range(4):
        for index in range(3):
            square = np.vstack([rows, scipy.linalg.null_space(rows @ TOTAL).T])  # The best nuisance rows.
            cofactors, row = np.linalg.inv(square)[:, index], rows[index]
            gram = sum(n * matrix / (row @ matrix @ row) for n, matrix in zip(COUNTS, SMOOTHED, strict=True))
            direction = np.linalg.solve(gram, cofactors)
            rows[index] = direction * np.sqrt(len(FRAMES) / (cofactors @ direction))
    assert_same_up_to_sign(fitted(num_iterations=4)(TEST), rows, 1e-3)


def test_each_pass_raises_the_likelihood():
    def likelihood(rows):
        spreads = [np.log(np.diag(rows @ matrix @ rows.T)).sum() for matrix in SMOOTHED]
        return np.linalg.slogdet(rows @ TOTAL @ rows.T)[1] - np.average(spreads, 0, COUNTS)

    assert (np.diff([likelihood(fitted(8, num_iterations=n).weight.numpy()) for n in range(4)]) > 0).all()


def test_it_finds_classes_that_differ_only_in_spread():
    features = torch.randn(2000, 5, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(2000) % 2
    features[:, 3] *= 1 + 3 * labels
    (row,) = torchheq.HLDA(5, 1, context=0).fit(features, labels=labels).weight
    assert row[3] > 0.98 * row.norm()


def test_gaps_in_the_labels_change_nothing():
    assert_close(fitted(labels=[5 * labels + 2 for labels in LABELS])(TEST), fitted()(TEST))


def test_redundant_features_and_a_class_of_one_frame():
    data, labels = [torchheq.Deltas(1)(x) for x in FEATURES], [y.clone() for y in LABELS]
    labels[0][:3] = torch.tensor([9, -1, -1])
    layer = torchheq.HLDA(12, context=2).fit(data, labels=labels)
    assert_allclose(torch.cat([layer(x.float()) for x in data]).std(0), 1, atol=0.02)


def test_a_nan_marks_its_frame_only():
    features = TEST.clone()
    features[4, 2] = torch.nan
    assert fitted(6)(features).isnan().nonzero()[:, 0].tolist() == [4] * 6


def test_bad_arguments_get_a_clear_error():
    with pytest.raises(TypeError, match="needs labels="):
        fitted(labels=None)
    with pytest.raises(ValueError, match="every label is negative"):
        fitted(labels=[labels - 9 for labels in LABELS])
    with pytest.raises(ValueError, match=r"at most .* 18, but got 19"):
        fitted(19)


def test_gradcheck():
    check_gradient(fitted())
