"""The front end and the network as one LightningModule."""

from dataclasses import asdict, dataclass
from typing import Any

import jiwer
import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from recipes.joint_training.data import Batch
from recipes.joint_training.front_ends import build_front_end
from recipes.joint_training.network import Network, spec_augment
from torchheq import FeatureLayer, FrontEnd

MAX_GRADIENT_NORM = 5.0


@dataclass(frozen=True)
class Settings:
    """Everything that decides what a run learns."""

    corpus: str = "digits"
    training: str = "clean"
    front_end: str = "learnable"
    seed: int = 0
    width: int = 128
    epochs: int = 15
    batch_size: int = 8
    learning_rate: float = 4e-3
    weight_decay: float = 0.05
    precision: str = "32-true"  # Mixed precision is slower than this on a CPU without bfloat16 instructions.
    tuning: bool = False


class CTCModule(LightningModule):
    """A front end, SpecAugment in training, a network, and CTC. A subclass builds the three attributes."""

    settings: Any
    front_end: FeatureLayer
    network: torch.nn.Module
    metric = "development_wer"

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        features = self.front_end(features, lengths)
        return self.network(spec_augment(features, lengths) if self.training else features, lengths)

    def loss(self, batch: Batch) -> Tensor:
        """The mean CTC loss of an utterance."""
        scores, lengths = self(batch.features, batch.lengths)
        arguments = scores.transpose(0, 1), batch.targets, lengths, batch.target_lengths
        return torch.nn.functional.ctc_loss(*arguments, reduction="none", zero_infinity=True).mean()

    def decode(self, features: Tensor, lengths: Tensor) -> list[list[int]]:
        """The symbols' numbers on each utterance's best path."""
        scores, lengths = self(features, lengths)
        paths = zip(scores.argmax(-1).cpu(), lengths.tolist(), strict=True)
        return [[n for n in path[:length].unique_consecutive().tolist() if n] for path, length in paths]

    def count_errors(self, batch: Batch) -> list[int]:
        """Each utterance's substitutions, deletions and insertions."""
        rows = batch.targets.tolist(), batch.target_lengths.tolist(), self.decode(*batch[:2])
        results = (
            jiwer.process_words(" ".join(map(str, said[:length])), " ".join(map(str, heard)))
            for said, length, heard in zip(*rows, strict=True)
        )
        return [result.substitutions + result.deletions + result.insertions for result in results]

    def optimizer(self) -> torch.optim.Optimizer:
        """One learning rate and one weight decay for everything, the front end included."""
        rate, decay = self.settings.learning_rate, self.settings.weight_decay
        return torch.optim.AdamW(self.parameters(), rate, betas=(0.9, 0.98), weight_decay=decay, foreach=True)

    def configure_optimizers(self) -> Any:
        optimizer, steps = self.optimizer(), int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, self.settings.learning_rate, max(steps, 10), pct_start=0.2, cycle_momentum=False
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        # Checkpoints hold no generator. With a seed for each epoch, a resumed run repeats the original.
        entropy = [self.settings.seed, self.current_epoch, self.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch) -> None:
        words = int(batch.target_lengths.sum())
        rate = 100 * sum(self.count_errors(batch)) / words
        self.log(self.metric, rate, batch_size=words, prog_bar=True, sync_dist=True)


class Recognizer(CTCModule):
    """The recognizer of whole words, for the 8 kHz corpora.

    Features are extracted beforehand. ``extractor`` is here so that a checkpoint holds what it has learned.
    """

    def __init__(self, settings: dict[str, Any], vocabulary: list[str]) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)  # Plain values, so that a checkpoint loads without pickle.
        self.settings, self.vocabulary = Settings(**settings), vocabulary
        self.extractor, self.front_end = build_front_end(self.settings.front_end)
        is_whole = isinstance(self.extractor, FrontEnd)
        num_features = (self.extractor if is_whole else FrontEnd(self.extractor, self.front_end)).num_features
        assert num_features is not None
        self.network = Network(num_features, len(vocabulary) + 1, self.settings.width)

    @classmethod
    def create(cls, settings: Settings, vocabulary: list[str]) -> "Recognizer":
        """A new recognizer. A seed gives the same network whatever the front end."""
        torch.manual_seed(settings.seed)
        return cls(asdict(settings), vocabulary)
