"""The baselines and the global HEQ layers against their equations."""

import numpy as np
import pytest
import torch
from scipy.stats import kstest, norm
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

import torchheq
from tests import slow
from tests.contract import cases

FITTED = [torchheq.TableHEQ, torchheq.PolynomialHEQ, torchheq.SigmoidHEQ]


def assert_matches(layer, x, expected, tolerance):
    """In float32 and float64, with and without gradients, to within a share of each feature's spread."""
    for features in x.float(), x.double(), x.clone().requires_grad_():
        error = np.abs(layer(features).detach().numpy() - expected) / expected.std(0)
        assert error.max() < tolerance


def test_baselines_and_gaussian(utterances, path):
    x = utterances[0].double().numpy()
    assert_matches(torchheq.CMN(), utterances[0], x - x.mean(0), 1e-5)
    assert_matches(torchheq.CMVN(), utterances[0], (x - x.mean(0)) / x.std(0), 1e-5)
    assert_matches(torchheq.GaussianHEQ(), utterances[0], norm.ppf(slow.levels(x)), 2e-5)


def test_infinities_and_nan_stay_out_of_the_moments():
    x = torch.tensor([[-np.inf], [1], [np.nan], [5], [np.inf]])
    assert_close(torchheq.CMVN()(x), torch.tensor([[-1], [-1], [np.nan], [1], [1]]), equal_nan=True)


@pytest.mark.parametrize(
    ("cls", "basis"), [(torchheq.SigmoidHEQ, slow.sigmoids), (torchheq.PolynomialHEQ, slow.powers)]
)
def test_least_squares_references(utterances, cls, basis, path):
    test, *train = utterances
    coefficients = slow.least_squares([basis(slow.levels(x)) for x in train], train)
    assert_matches(cls(39).fit(train), test, (basis(slow.levels(test)) * coefficients).sum(-1), 2e-5)


def test_quantile_table(utterances, path):
    test, *train = utterances[:9]
    pooled, grid = np.concatenate(train).astype(np.float64), (np.arange(1000) + 0.5) / 1000
    assert len(pooled) < 4096  # Up to here the quantiles are exact.
    table, levels = np.quantile(pooled, grid, axis=0, method="hazen"), slow.levels(test)
    expected = np.stack([np.interp(levels[:, d], grid, table[:, d]) for d in range(39)], 1)
    assert_matches(torchheq.TableHEQ(39).fit(train), test, expected, 1e-4)


def test_histogram_table(utterances, path):
    test, *train = utterances
    train = [x + 0.01 * torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) for x in train]
    columns = []
    for values, levels in zip(np.concatenate(train).astype(np.float64).T, slow.levels(test).T, strict=True):
        counts, edges = np.histogram(values, 64)
        columns.append(np.interp(levels, np.append(0, counts.cumsum()) / len(values), edges))
    assert_matches(torchheq.TableHEQ(39, 64, table="histogram").fit(train), test, np.stack(columns, 1), 1e-3)


def test_bin_mean_table(utterances, path):
    pooled, test = torch.cat(utterances[1:])[:3000], torch.cat(utterances)[:100]
    means = np.sort(pooled.double().numpy(), 0).reshape(50, 60, 39).mean(1)
    bins = np.rint(slow.levels(test) * 200).astype(int) // 4
    layer = torchheq.TableHEQ(39, 50, table="bin_means").fit(pooled)
    assert_matches(layer, test, np.take_along_axis(means, bins, 0), 1e-5)


def test_quantiles_of_a_large_awkward_corpus():
    random = np.random.default_rng(0)
    x = random.standard_normal((200_000, 4))
    x[:, 0], x[:, 1], x[::5000, 2] = 1000 + 0.1 * x[:, 0], x[:, 1].clip(0), 1e30
    x = x.astype(np.float32)
    table = torchheq.TableHEQ(4).fit(list(x[x[:, 3].argsort()].reshape(200, -1, 4))).values.numpy()
    grid = (np.arange(1000) + 0.5) / 1000
    low, high = (np.quantile(x, grid + shift, axis=0).T for shift in (-3e-4, 3e-4))
    assert ((low <= table) & (table <= high))[:, :-1].all()


@pytest.mark.slow
def test_fitting_on_more_frames_than_float32_can_count():
    block = torch.linspace(0, 1, 2**18)[:, None]
    layer = torchheq.TableHEQ(1).fit([block] * 64 + [block + 1] * 16)
    assert (layer.values.diff() >= 0).all()
    assert_close(layer.values[0, [399, 899]], torch.tensor([0.4994, 1.4975]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("cls", FITTED)
def test_a_constant_gives_the_median(cls):
    skewed = torch.from_numpy(np.random.default_rng(0).gamma(2, size=(20, 1000, 1)))
    layer = cls(1).fit(skewed)
    for frames in 1, 30:
        assert_close(
            layer(torch.ones(frames, 1)), skewed.median().float().expand(frames, 1), atol=0.05, rtol=0
        )


@pytest.mark.parametrize("cls", FITTED)
def test_a_trainable_layer_starts_as_the_standard_normal_and_learns(cls):
    x = torch.rand(500, 1, generator=torch.Generator().manual_seed(0)) ** 3
    layer = cls(1, trainable=True)
    assert kstest(layer(x).detach().flatten(), "norm").statistic < 0.02
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(80):
        optimizer.zero_grad()
        loss = (layer(x) - x).square().mean()
        loss.backward()
        optimizer.step()
    assert loss < 0.01


@pytest.mark.parametrize(
    "name",
    [
        "CMN",
        "CMVN",
        "GaussianHEQ-soft",
        "TableHEQ-trainable",
        "PolynomialHEQ-trainable",
        "SigmoidHEQ-trainable",
    ],
)
def test_gradcheck(name, path):
    layer, lengths = cases.fitted(name).double(), torch.tensor([9, 5])
    names = [key for key, _ in layer.named_parameters()]

    def call(x, *parameters):
        return functional_call(layer, dict(zip(names, parameters, strict=True)), (x, lengths))

    assert gradcheck(
        call, (cases.batch()[:2, :9].double().requires_grad_(), *layer.parameters()), fast_mode=True
    )


def test_a_chain_fits_each_layer_on_the_output_before_it(speech):
    chain = torchheq.Sequential(torchheq.CMVN(), torchheq.SigmoidHEQ(39)).fit(speech)
    alone = torchheq.SigmoidHEQ(39).fit([torchheq.CMVN()(x) for x in speech])
    assert_close(chain(speech[0]), alone(speech[0]), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: torchheq.SigmoidHEQ(0), ValueError, "num_features must be at least 1"),
        (lambda: torchheq.SigmoidHEQ(39.0), TypeError, "num_features must be an integer"),
        (lambda: torchheq.SigmoidHEQ(3, slope=0), ValueError, "slope must be finite and above 0"),
        (lambda: torchheq.TableHEQ(3, table="quantile"), ValueError, "table must be one of 'quantiles'"),
        (lambda: torchheq.GaussianHEQ(cdf=torchheq.SoftRank), TypeError, "cdf must be an instance"),
        (lambda: torchheq.MLAdaptedHEQ(torchheq.GaussianHEQ()), TypeError, "linear in its coefficients"),
        (lambda: torchheq.Sequential([torchheq.CMN()]), TypeError, "separate arguments"),
        (
            lambda: torchheq.Sequential(*map(torchheq.TableHEQ, (3, 4))),
            ValueError,
            "takes 4 features.*give 3",
        ),
        (
            lambda: torchheq.TableHEQ(2).fit([torch.tensor([[1, -np.inf]])]),
            ValueError,
            "feature 1 has no finite",
        ),
        (lambda: torchheq.TableHEQ(2).fit("folder"), TypeError, "one array per utterance"),
        (lambda: torchheq.TableHEQ(2).fit([(torch.ones(1, 5, 2),) * 3]), TypeError, "Pick those two"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()
