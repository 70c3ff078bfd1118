"""What the adapters' tests share."""

import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from unittest.mock import MagicMock

import pytest
import torch
from torch.testing import assert_close

from tests.integrations.snippets import snippet

# ESPnet imports these to read archives and to clean or score text, which no test does. kaldiio's licence allows
# evaluation only, and g2p_en downloads data when it is imported.
UNUSED = ["kaldiio", "nltk", "g2p_en", "jaconv", "jamo", "tacotron_cleaner", "tacotron_cleaner.cleaners"]


def toolkit(name):
    """Import a toolkit. Without it the tests skip, except under .ci/toolkits, where they must run."""
    if not os.environ.get("TORCHHEQ_TOOLKITS") and not importlib.util.find_spec(name.partition(".")[0]):
        pytest.skip(f"{name} is not installed", allow_module_level=True)
    return importlib.import_module(name)


def espnet_task():
    """ESPnet's ASR task, with the docs' lines added to its module."""
    sys.modules.update({name: MagicMock(__spec__=ModuleSpec(name, None)) for name in UNUSED})
    module = toolkit("espnet2.tasks.asr")
    exec(snippet("toolkits.md", "ESPnet2"), vars(module))
    return module.ASRTask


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
