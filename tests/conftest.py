import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real speech, noise and other tools' files."""
    if not os.environ.get("TORCHHEQ_DATA"):
        pytest.skip("needs real data: set TORCHHEQ_DATA (see docs/development.md)")
    return Path(os.environ["TORCHHEQ_DATA"])
