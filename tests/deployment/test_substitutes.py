"""The forms that stand in for what a graph cannot hold, run eagerly against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy import signal, special
from torch.testing import assert_close

from torchheq.functional.curves import interpolate, normal_quantile
from torchheq.functional.laplace import _scan_blocks
from torchheq.functional.solve import solve_ridge


@pytest.fixture(autouse=True)
def _exporting(monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    torch.manual_seed(0)


def test_the_normal_quantile_is_good_to_a_millionth():
    tail = 2.0 ** -torch.arange(1, 53, dtype=torch.float64)
    levels = torch.cat([tail, 1 - tail, torch.linspace(1e-4, 1 - 1e-4, 9999, dtype=torch.float64)])
    assert_close(normal_quantile(levels), torch.from_numpy(special.ndtri(levels.numpy())), atol=1e-6, rtol=0)
    assert normal_quantile(torch.tensor([0.0, 0.5, 1.0])).round().tolist() == [-5, 0, 5]


@pytest.mark.parametrize("count", [2, 3, 4, 5, 64, 65, 66])
def test_bisection_interpolates_as_numpy_does(count):
    knots, values = torch.randn(2, 1, count, dtype=torch.float64).sort().values
    points = torch.cat([2 * torch.randn(200, dtype=torch.float64), knots[0]])
    expected = np.interp(points.numpy(), knots[0].numpy(), values[0].numpy())
    assert_close(interpolate(points[:, None], knots, values)[:, 0], torch.from_numpy(expected))


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (12, 40), (42, 3)])
def test_elimination_solves_as_numpy_does(size, rank):
    basis, rhs = torch.randn(3, size, rank, dtype=torch.float64), torch.randn(3, size, 2, dtype=torch.float64)
    expected = np.linalg.solve((basis @ basis.mT).numpy() + 0.01 * np.eye(size), rhs.numpy())
    assert_close(solve_ridge(basis @ basis.mT, rhs, 0.01), torch.from_numpy(expected))


@pytest.mark.parametrize("time", [1, 2, 255, 256, 257, 512, 1500, 100_000])
def test_the_scan_by_blocks_carries_over_any_length(time):
    mass, decay = torch.randn(time, dtype=torch.float64), torch.full((time,), 0.9999, dtype=torch.float64)
    cut = time * 2 // 3  # Nothing crosses a decay of 0.
    decay[0] = decay[cut] = 0
    parts = [signal.lfilter([0, 0.9999], [1, -0.9999], part.numpy()) for part in (mass[:cut], mass[cut:])]
    assert_close(_scan_blocks(mass, decay), torch.from_numpy(np.concatenate(parts)))
