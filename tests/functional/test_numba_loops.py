"""The parts of the Numba back end, each against NumPy or SciPy."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

import torchheq
from torchheq.functional import portable_path
from torchheq.functional.curve import curve
from torchheq.functional.curves import Shape

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
WIDTH = 19  # Whole blocks, and part of one.


def random(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def assert_to_rounding(actual, expected, units):
    tolerance = units * torch.finfo(actual.dtype).eps
    assert_close(actual.double(), torch.as_tensor(expected), rtol=tolerance, atol=tolerance, equal_nan=True)


@DTYPES
@pytest.mark.parametrize("outlier", [0, 1e30])
def test_the_network_sorts_every_length(dtype, outlier):
    """All short lengths, and those around each size at which the merges or the tiles change.

    Beside the outlier all other values round alike, so all but the shortest must be sorted on whole values.
    """
    features = (300 * random(66_000, WIDTH, dtype=dtype)).round()
    features[0, ::3] = outlier
    edges = [(1 << power) + change for power in range(7, 13) for change in (-1, 0, 1)]
    for length in [*range(1, 70), *edges, 769, 1537, 33_000, 66_000]:
        expected = (stats.rankdata(features[:length], axis=0) - 0.5) / length
        assert_to_rounding(torchheq.Rank()(features[:length]), expected, 2)


@DTYPES
@pytest.mark.parametrize("length", [7, 256, 257, 3000])
def test_values_that_round_alike_are_told_apart(dtype, length):
    """Each feature is alone in its block, so that no other decides which way it is sorted."""
    info, values = torch.finfo(dtype), random(length, dtype=dtype)
    generator = torch.Generator().manual_seed(1)
    steps = torch.randint(4, (length,), generator=generator).to(dtype)
    extremes = torch.tensor([-torch.inf, -info.max, -0.0, 0.0, info.max, torch.inf, torch.nan], dtype=dtype)
    picks = torch.randint(len(extremes), (length,), generator=generator)
    features = {
        "neighbours": values[torch.arange(length) // 4] * (1 + info.eps * steps),
        "subnormal": values * info.tiny / 64,
        "a range that overflows": values / values.abs().max() * info.max,
        "extremes": extremes[picks],
        "gaps": torch.where(steps > 0, values, extremes[[0, 5, 6]][picks % 3]),
        "nothing finite": extremes[[0, 5, 6]][picks % 3],
    }
    for name, feature in features.items():
        expected = (stats.rankdata(feature, nan_policy="omit") - 0.5) / int((~feature.isnan()).sum())
        actual = torchheq.Rank()(feature[:, None])[:, 0]
        assert_close(actual, torch.from_numpy(expected).to(dtype), equal_nan=True, msg=name)


@pytest.mark.parametrize(("dtype", "units"), [(torch.float32, 3), (torch.float64, 200)])
def test_the_normal_quantile_keeps_its_digits_in_both_tails(dtype, units):
    count = 50_001
    lower = special.ndtri((np.arange(count // 2) + 0.5) / count)
    output = torchheq.GaussianHEQ()(torch.arange(count, dtype=dtype)[:, None])[:, 0]
    assert_to_rounding(output, np.concatenate([lower, [0], -lower[::-1]]), units)
    assert output[count // 2] == 0 and (output.diff() > 0).all()

    eps = torch.finfo(dtype).eps
    tail = 2 ** torch.arange(-70, 0, dtype=dtype)
    levels = torch.cat([tail, 1 - tail, torch.zeros(1)])[None, :, None]
    output = curve(levels, torch.tensor([141]), Shape.NORMAL, None, 0.0)
    assert_to_rounding(output, special.ndtri(levels.double().clamp(eps / 2, 1 - eps / 2).numpy()), 2 * units)


@DTYPES
@pytest.mark.parametrize("length", [1, 9, 300])
def test_rows_with_and_without_ties_get_their_normal_scores(dtype, length):
    """Rows without a tie share their scores between the features, unless a feature of the block has a NaN."""
    features = random(length, 35, dtype=dtype).clamp(min=-1)
    features[:, 3] = (20 * features[:, 3]).round()
    features[1::7, 20] = torch.nan
    levels = (stats.rankdata(features, axis=0, nan_policy="omit") - 0.5) / features.isfinite().sum(0).numpy()
    assert_to_rounding(torchheq.GaussianHEQ()(features), special.ndtri(levels), 200)


CURVES = {
    "sigmoids": lambda **cdf: torchheq.SigmoidHEQ(WIDTH, **cdf),
    "two gentle sigmoids": lambda **cdf: torchheq.SigmoidHEQ(WIDTH, 2, 0.5, **cdf),
    "the steepest sigmoids": lambda **cdf: torchheq.SigmoidHEQ(WIDTH, 13, 170, **cdf),
    "sigmoids left to torch": lambda **cdf: torchheq.SigmoidHEQ(WIDTH, 4, 500, **cdf),
    "more sigmoids than frames": lambda **cdf: torchheq.SigmoidHEQ(WIDTH, 320, **cdf),
    "line": lambda **cdf: torchheq.PolynomialHEQ(WIDTH, 1, **cdf),
    "polynomial": lambda **cdf: torchheq.PolynomialHEQ(WIDTH, **cdf),
    "two quantiles": lambda **cdf: torchheq.TableHEQ(WIDTH, 2, **cdf),
    "quantiles": lambda **cdf: torchheq.TableHEQ(WIDTH, 20, **cdf),
    "bin means": lambda **cdf: torchheq.TableHEQ(WIDTH, 20, table="bin_means", **cdf),
    "histogram": lambda **cdf: torchheq.TableHEQ(WIDTH, 21, table="histogram", **cdf),
}


@DTYPES
@pytest.mark.parametrize("name", CURVES)
def test_each_curve_matches_its_torch_form_at_scipys_ranks(name, dtype):
    features = (10 * random(60, WIDTH, dtype=dtype)).round()
    features[5, 2] = features[:, 17] = torch.nan
    levels = stats.rankdata(features, axis=0, nan_policy="omit") - 0.5
    levels = torch.from_numpy(levels) / features.isfinite().sum(0)
    for layer in CURVES[name](), CURVES[name](cdf=torchheq.WindowRank(60)):
        state = {key: random(*value.shape) for key, value in layer.state_dict().items()}
        state["fitted"] = torch.ones(())
        if "levels" in state:  # Knots that repeat, and that leave levels beyond both ends.
            state["levels"] = (20 * state["levels"].sigmoid()).round().sort().values / 20 + 1e-3
        layer.load_state_dict(state)
        expected = torch.where(levels.isnan(), levels, layer._curve(levels.nan_to_num(0.5)))
        assert_to_rounding(layer(features), expected, 100)


@pytest.mark.parametrize("scale", [0, 1e-20, 1e30])
def test_sigmoids_take_coefficients_of_any_size(scale):
    layer, features = torchheq.SigmoidHEQ(WIDTH, trainable=True).requires_grad_(False), random(50, WIDTH)
    expected = layer(features) * scale
    layer.coefficients *= scale
    assert_close(layer(features), expected, rtol=0, atol=1e-5 * scale)


def test_a_table_of_the_wrong_shape_is_refused():
    layer = torchheq.TableHEQ(WIDTH, 4).fit([random(9, WIDTH)])
    layer.values = layer.values[:3]
    with pytest.raises(ValueError, match=r"table of shape \(3, 4\)"):
        layer(random(9, WIDTH))


@DTYPES
def test_cmvn_matches_numpy_far_from_zero(dtype):
    features = 1000 + random(700, WIDTH, dtype=dtype)
    features[:, 3] = 0.1
    exact = features.double().numpy() - features[0].double().numpy()
    deviations, units = exact - exact.mean(0), 2 if dtype == torch.float32 else 20_000
    assert_to_rounding(torchheq.CMN()(features), deviations, units)
    assert_to_rounding(torchheq.CMVN()(features), deviations / exact.std(0).clip(min=1e-9), units)
    assert not torchheq.CMN()(features)[:, 3].any()


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # torch itself calls it.
def test_cmvn_keeps_its_forward_derivative():
    features, tangent = random(2, 9, 3)
    actual = torch.func.jvp(torchheq.CMVN(), (features,), (tangent,))
    expected = torch.func.jvp(lambda x: (x - x.mean(0)) / x.std(0, correction=0), (features,), (tangent,))
    assert_close(actual, expected)


def test_a_chunk_longer_than_the_kept_planes_streams():
    layer, features = torchheq.GaussianHEQ(cdf=torchheq.WindowRank(400, False)), random(900, WIDTH)
    first, state = layer.stream(features[:450])
    assert torch.equal(torch.cat([first, layer.stream(features[450:], state)[0]]), layer(features))


def test_a_stream_passes_the_gradient_of_its_chunk():
    layer, features = (
        torchheq.GaussianHEQ(cdf=torchheq.WindowRank(5, False)),
        random(9, WIDTH).requires_grad_(),
    )
    actual = torch.autograd.grad(layer.stream(features)[0], features, features)
    with portable_path():
        assert_close(actual, torch.autograd.grad(layer(features), features, features), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_processor_with_no_vector_extensions_gives_the_same():
    script = """
        import torch, torchheq
        features = torch.randn(300, 11, generator=torch.Generator().manual_seed(0))
        actual = torchheq.SoftRank()(features)
        with torchheq.functional.portable_path():
            torch.testing.assert_close(actual, torchheq.SoftRank()(features))
    """
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], env=environment, check=True)


@pytest.mark.parametrize("weighted", [False, True])
def test_float32_scans_keep_their_digits_over_a_long_utterance(weighted):
    features, grad = random(2, 60_000, 1).unbind()
    features, weights = 40 + features.clamp(min=-1.5), 0.1 + 0 * grad[:, 0] if weighted else None

    def results(dtype):
        x, temperature = (
            features.to(dtype).requires_grad_(),
            torch.tensor(0.1, dtype=dtype, requires_grad=True),
        )
        levels = torchheq.functional.soft_rank_cdf(x, None, temperature, weights=weights)
        return levels, *torch.autograd.grad(levels, (x, temperature), grad.to(dtype))

    for ours, exact, tolerance in zip(
        results(torch.float32), results(torch.float64), (1e-5, 2e-4, 2e-4), strict=True
    ):
        assert (ours - exact).abs().max() < tolerance * exact.abs().max()
