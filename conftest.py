"""Names that every docstring example may use."""

import pytest


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    import torch

    import torchheq

    doctest_namespace.update(torch=torch, torchheq=torchheq)
