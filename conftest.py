"""What the docstring examples need."""

import pytest

# They have no examples, and cannot be imported without their toolkits.
collect_ignore = ["torchheq/integrations/espnet.py", "torchheq/integrations/nemo.py"]


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    import torch

    import torchheq

    doctest_namespace.update(torch=torch, torchheq=torchheq)
