import pytest
import torch

from torchheq.audio import synthetic_speech


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def speech():
    return synthetic_speech()


@pytest.fixture
def waveform(speech):
    return speech.waveforms[0, : speech.lengths[0]].clone()
