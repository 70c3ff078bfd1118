import os
import zipfile
from pathlib import Path

import pytest
import torch


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    """The release's files, with the times that they had: a job knows its files by them."""
    folder = tmp_path_factory.mktemp("release").resolve()
    with zipfile.ZipFile(Path(__file__).parent / "stored/files.zip") as archive:
        archive.extractall(folder)
    for name, time in torch.load(folder / "record.pt")["times"].items():
        os.utime(folder / name, ns=(time, time))
    return folder


@pytest.fixture(scope="session")
def record(root):
    """The inputs that the release was given, and what it made of them."""
    return torch.load(root / "record.pt")
