"""A recognizer of characters, and the settings of a run."""

from dataclasses import asdict, dataclass
from typing import Any

import torch

from recipes.joint_training.librispeech.data import CHARACTERS, log_mels
from recipes.joint_training.librispeech.front_ends import build_front_end
from recipes.joint_training.librispeech.networks import NETWORKS
from recipes.joint_training.recognizer import CTCModule
from torchheq import FrontEnd


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides what a run learns."""

    training: str = "clean"
    front_end: str = "learnable"
    seed: int = 0
    network: str = "convolutional"
    width: int = 160
    depth: int = 6
    dropout: float = 0.0
    epochs: int = 5
    batch_size: int = 4
    learning_rate: float = 4e-3
    weight_decay: float = 0.05
    mixtures: int = 3  # Multi-condition training hears each utterance in this many ways, one an epoch.
    precision: str = "32-true"


MODELS = {
    "small": Settings(),
    "tiny-conformer": Settings(network="conformer", width=80, depth=3, learning_rate=3e-3),
    "conformer": Settings(
        network="conformer", width=256, depth=12, dropout=0.1, epochs=40, batch_size=64, learning_rate=1e-3
    ),
}


class Recognizer(CTCModule):
    """The layer under comparison, on 80 log-mels, before one of the two networks."""

    metric = "development_cer"

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)  # Plain values, so that a checkpoint loads without pickle.
        self.settings = run = Settings(**settings)
        self.front_end = build_front_end(run.front_end)
        num_features = FrontEnd(log_mels(), self.front_end).num_features
        assert num_features is not None
        self.network = NETWORKS[run.network](
            num_features, len(CHARACTERS) + 1, run.width, run.depth, run.dropout
        )

    @classmethod
    def create(cls, settings: Settings) -> "Recognizer":
        """A new recognizer. A seed gives the same network whatever the front end."""
        torch.manual_seed(settings.seed)
        return cls(asdict(settings))

    def transcribe(self, features: torch.Tensor, lengths: torch.Tensor) -> list[str]:
        """Each utterance's best path, with single spaces between its words."""
        paths = self.decode(features, lengths)
        return [" ".join("".join(CHARACTERS[number - 1] for number in path).split()) for path in paths]
