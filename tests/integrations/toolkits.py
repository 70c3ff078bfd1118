"""What the adapters' tests share."""

import importlib.util
import os

import pytest
import torch
from torch.testing import assert_close


def toolkit(name):
    """Import a toolkit. Without it the tests skip, except under .ci/toolkits, where they must run."""
    if not os.environ.get("TORCHHEQ_TOOLKITS") and not importlib.util.find_spec(name.partition(".")[0]):
        pytest.skip(f"{name} is not installed", allow_module_level=True)
    return importlib.import_module(name)


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def assert_as_alone(layer, features, output, masks):
    """Each utterance's frames are what the layer makes of them alone, and the padding is 0."""
    for row, result, mask in zip(features, output, masks, strict=True):
        assert_close(result[mask], layer(row[mask]))
        assert not result[~mask].any()


def masks_of(lengths, time):
    return torch.arange(time) < torch.as_tensor(lengths)[:, None]


def assert_learns(layer, output):
    (output * random(*output.shape)).sum().backward()
    gradients = [parameter.grad for parameter in layer.parameters()]
    assert gradients and all(grad.isfinite().all() for grad in gradients)
    assert any(grad.any() for grad in gradients)
