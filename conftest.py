"""What the docstring examples need."""

import pytest

# It has no examples, and cannot be imported without ESPnet.
collect_ignore = ["torchheq/integrations/espnet.py"]


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    import torch

    import torchheq

    doctest_namespace.update(torch=torch, torchheq=torchheq)
