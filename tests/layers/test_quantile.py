import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchheq
from tests.layers.classes import FEATURES, TEST, check_gradient

LEVELS = np.linspace(0, 1, 5)
ENERGIES = [(x / 4).exp() for x in FEATURES]


def training_quantiles(data):
    return np.average([np.quantile(x, LEVELS, axis=0) for x in data], 0, [len(x) for x in data])


def search(x, quantiles, targets, lowest_exponent):
    """Try every pair on a grid, all in units of the range."""
    exponents = 3 ** np.linspace(-1, 1, 201)
    a, g = (
        v.reshape(-1, 1) for v in np.meshgrid(np.linspace(0, 1, 1001), exponents[exponents > lowest_exponent])
    )
    best = np.square(a * quantiles[1:-1] ** g + (1 - a) * quantiles[1:-1] - targets[1:-1]).sum(1).argmin()
    return a[best] * x ** g[best] + (1 - a[best]) * x


def test_the_energy_form_agrees_with_a_grid_search():
    noisy = (TEST / 2.4 - 1.25).exp() + torch.linspace(0, 6, 6)
    output = torchheq.QuantileHEQ(6).double().fit(ENERGIES)(noisy)
    for x, y, training in zip(noisy.numpy().T, output.T, training_quantiles(ENERGIES).T, strict=True):
        own = np.maximum(np.quantile(x, LEVELS), training)
        top = own[-1]
        assert_allclose(y / top, search(x / top, own / top, training / top, 0.999), atol=2e-3)
    assert (output - noisy).min() < -1


def test_the_signed_form_agrees_with_a_grid_search():
    data = [x - 5 for x in FEATURES]
    output = torchheq.QuantileHEQ(6).double().fit(data)(TEST)
    for x, y, training in zip(TEST.numpy().T, output.T, training_quantiles(data).T, strict=True):
        x, low, span = (x - x.min()) / np.ptp(x), training[0], np.ptp(training)
        assert_allclose(
            (y - low) / span, search(x, np.quantile(x, LEVELS), (training - low) / span, 0), atol=2e-3
        )


def test_energies_below_the_training_ones_are_left_alone():
    quiet = ENERGIES[0] / 100
    assert_allclose(torchheq.QuantileHEQ(6).fit(ENERGIES)(quiet), quiet)


@pytest.mark.parametrize("signed", [False, True])
def test_order_is_kept(signed):
    features = (TEST - 4).sort(0).values
    assert (torchheq.QuantileHEQ(6, signed=signed).fit(ENERGIES)(features).diff(dim=0) >= 0).all()


def test_one_signed_frame_gives_the_median():
    layer = torchheq.QuantileHEQ(6, signed=True).double().fit(FEATURES)
    assert_allclose(layer(TEST[:1])[0], training_quantiles(FEATURES)[2])


def test_the_energy_form_refuses_negative_training_values():
    with pytest.raises(ValueError, match="non-negative energies"):
        torchheq.QuantileHEQ(6, signed=False).fit([TEST - 5])


@pytest.mark.parametrize("signed", [False, True])
def test_gradcheck(signed):
    check_gradient(torchheq.QuantileHEQ(6, signed=signed).double().fit(ENERGIES))
