import numpy as np
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchheq
from tests import slow
from tests.layers.classes import FEATURES, TEST, check_gradient, check_stream


def equalizer(training):
    knots = (np.arange(50) + 0.5) / 50
    table = np.quantile(np.concatenate(training), knots, axis=0, method="hazen")
    return lambda x: np.stack(
        [np.interp(u, knots, q) for u, q in zip(slow.levels(x).T, table.T, strict=True)], 1
    )


def test_it_follows_the_definition():
    first, expected = equalizer(FEATURES), 0
    for sign in 1, -1:
        band = (np.eye(6) + sign * np.eye(6, k=1)) / 2
        expected += equalizer([first(x) @ band for x in FEATURES])(first(TEST) @ band)
    assert_allclose(torchheq.SubbandHEQ(6, 50).double().fit(FEATURES)(TEST), expected, atol=1e-5)


def test_a_missing_value_leaves_its_neighbour_with_global_heq():
    layer, features = torchheq.SubbandHEQ(6, 50).fit(FEATURES), TEST.clone()
    features[4, 2] = torch.nan
    assert torch.equal(layer(features).isnan(), features.isnan())
    assert_close(layer(features)[4, 3], layer.global_heq(features)[4, 3])


def test_gradcheck():
    check_gradient(torchheq.SubbandHEQ(6, 50, cdf=torchheq.SoftRank(0.5)).double().fit(FEATURES))


def test_it_streams():
    cdf = torchheq.WindowRank(20, False, warm_up=8, num_features=6)
    check_stream(torchheq.SubbandHEQ(6, 50, cdf=cdf).double().fit(FEATURES))
