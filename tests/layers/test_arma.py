import pytest
import torch
from torch.testing import assert_close

from torchheq import ARMA


def recurrence(x, order):
    y = x.double().numpy().copy()
    for t in range(order, len(x) - order):
        y[t] = y[t - order : t + order + 1].sum(0) / (2 * order + 1)
    return torch.from_numpy(y)


@pytest.mark.parametrize("order", [1, 2, 3, 8, 20])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 2e-4)])
def test_it_follows_the_recurrence(utterances, order, dtype, tolerance):
    x = torch.cat(utterances)[:1500].to(dtype)
    lengths = [len(x), 1, 2 * order, 2 * order + 1, 77]
    output = ARMA(order)(x.expand(5, -1, -1), lengths)
    for row, length in zip(output, lengths, strict=True):
        assert_close(row[:length].double(), recurrence(x[:length], order), atol=tolerance, rtol=tolerance)


def test_gradcheck():
    x = torch.randn(2, 9, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: ARMA()(x, [9, 6]), x)


def test_a_nan_does_not_drag_its_neighbours_to_zero():
    x = torch.full((20, 1), 300.0)
    x[7] = torch.nan
    assert_close(ARMA()(x), x, equal_nan=True)


@pytest.mark.parametrize("order", [0, 21])
def test_the_order_is_checked(order):
    with pytest.raises(ValueError, match="order"):
        ARMA(order)
