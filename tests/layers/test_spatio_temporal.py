import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchheq
from tests import slow
from tests.layers.classes import FEATURES, TEST, check_gradient, spliced


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("context", [0, 2])
def test_it_follows_the_paper(context, bias):
    def inputs(x):
        return np.hstack([spliced(slow.levels(x), context), np.ones((len(x), int(bias)))])

    matrix = np.linalg.lstsq(np.concatenate([inputs(x) for x in FEATURES]), np.concatenate(FEATURES))[0]
    layer = torchheq.SpatioTemporalHEQ(6, context, bias=bias).double().fit(FEATURES)
    for length in 1, 2, 90:
        assert_allclose(layer(TEST[:length]), inputs(TEST[:length]) @ matrix, atol=1e-5)


def test_one_frame_utterances_teach_their_mean():
    frames = FEATURES[0][:20]
    layer = torchheq.SpatioTemporalHEQ(6).double().fit(list(frames[:, None]))
    assert_allclose(layer(TEST[:1])[0], frames.mean(0), atol=1e-5)


def test_gradcheck():
    check_gradient(torchheq.SpatioTemporalHEQ(6, cdf=torchheq.SoftRank(0.5)).double().fit(FEATURES))


def test_a_cdf_of_another_width_is_refused():
    with pytest.raises(ValueError, match="cdf is built for 3 features, not 1"):
        torchheq.SpatioTemporalHEQ(1, cdf=torchheq.WindowRank(5, False, warm_up=2, num_features=3))
