"""Train a recognizer, resuming where it stopped; score it; transcribe with it."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch.utils.data import DataLoader

import torchheq.corpus
from recipes.joint_training.data import Batch, Examples, Task
from recipes.joint_training.front_ends import build_front_end
from recipes.joint_training.recognizer import MAX_GRADIENT_NORM, CTCModule, Recognizer, Settings
from recipes.noisy_speech.fitting import fit_once
from recipes.noisy_speech.noise import telephone_band
from recipes.noisy_speech.scores import Scores
from recipes.noisy_speech.stages import completed, digest
from torchheq.integrations.lightning import FitLayer

DEFAULT_FOLDER = Path("exp/joint_training")
CHECKPOINT = "last.ckpt"
_SCORING_BATCH_SIZE = 32


class Data(LightningDataModule):
    """New batches for each epoch, and clean development speech to watch."""

    def __init__(
        self, mixtures: Sequence[Examples], development: Examples, settings: Any, workers: int = 0
    ) -> None:
        super().__init__()
        self.mixtures, self.development, self.settings, self.workers = (
            mixtures,
            development,
            settings,
            workers,
        )

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        epoch, share = self.trainer.current_epoch, (self.trainer.global_rank, self.trainer.world_size)
        examples = self.mixtures[epoch % len(self.mixtures)]
        return examples.loader(self.settings.batch_size, (self.settings.seed, epoch), *share, self.workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        return self.development.loader(
            _SCORING_BATCH_SIZE, None, self.trainer.global_rank, self.trainer.world_size, self.workers
        )


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning writes in the system's temporary folder, and a move from there to another disk can be cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with completed(Path(path)) as scratch:
            torch.save(checkpoint, scratch)


def run_folder(settings: Settings, folder: Path) -> Path:
    """Each run has its own folder, so that other settings never resume from its checkpoint."""
    parts = build_front_end(settings.front_end)
    words = settings.corpus, settings.training, *(type(part).__name__ for part in parts), str(settings.seed)
    return folder / "-".join([*words, digest([asdict(settings), *map(repr, parts)])])


def train(
    settings: Settings, task: Task, folder: Path, callbacks: Sequence[Callback] = (), **options: Any
) -> Trainer:
    """Train in the run's folder under ``folder``, from its checkpoint if any. ``options`` go to the Trainer."""
    recognizer = Recognizer.create(settings, task.vocabulary)
    fit_once(recognizer.extractor, task.corpus.train, task.folder, settings.seed)
    task = task.heard_by(recognizer.extractor)
    data = Data(task.mixtures(settings.training), task.examples("development"), settings)
    return fit(recognizer, data, run_folder(settings, folder), callbacks, **options)


def fit(
    recognizer: CTCModule,
    data: Data,
    folder: Path,
    callbacks: Sequence[Callback] = (),
    fit_batches: int | None = None,
    **options: Any,
) -> Trainer:
    """Fit the front end, on at most ``fit_batches`` batches, and train. ``folder`` is the run's own."""
    settings, checkpoint = recognizer.settings, folder / CHECKPOINT
    saver = ModelCheckpoint(
        folder, checkpoint.stem, save_on_train_epoch_end=True, enable_version_counter=False
    )
    options = {
        "max_epochs": settings.epochs,
        "precision": settings.precision,
        "gradient_clip_val": MAX_GRADIENT_NORM,
        "devices": 1,
        "logger": CSVLogger(folder, name="logs"),
        "check_val_every_n_epoch": 3,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        **options,
    }
    trainer = Trainer(
        callbacks=[FitLayer("front_end", seed=settings.seed, max_batches=fit_batches), saver, *callbacks],
        plugins=[_WholeCheckpoints()],
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        **options,
    )
    with warnings.catch_warnings():
        # The workers are chosen, a resumed run's folder is meant to be in use, and small corpora are allowed.
        warnings.filterwarnings("ignore", ".*(many workers|exists and is not empty|the logging interval)")
        warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's own use of torch.
        trainer.fit(
            recognizer,
            datamodule=data,
            ckpt_path=checkpoint if checkpoint.exists() else None,
            weights_only=True,
        )
    return trainer


def load(checkpoint: Path, kind: type[CTCModule] = Recognizer) -> Any:
    """Load a trained recognizer, on the CPU."""
    try:
        return kind.load_from_checkpoint(checkpoint, map_location="cpu", weights_only=True).eval()
    except Exception as error:  # Each way of not being a checkpoint has its own exception.
        raise ValueError(
            f"Cannot load {checkpoint} ({type(error).__name__}). Pass the {CHECKPOINT} that `train` wrote."
        ) from error


@torch.inference_mode()
def score(recognizer: Recognizer, task: Task) -> Scores:
    """Count word errors, in float32, on clean speech and in each unseen noise."""
    recognizer.eval()
    task = task.heard_by(recognizer.extractor)
    words = np.array([len(utterance.words) for utterance in getattr(task.corpus, task.split)])
    errors = np.zeros((len(task.conditions), len(words)), dtype=int)
    for row, condition in zip(errors, task.conditions, strict=True):
        examples = task.examples(task.split, condition)
        for group in examples.groups(_SCORING_BATCH_SIZE):
            row[group] = recognizer.count_errors(Batch(*(x.to(recognizer.device) for x in examples[group])))
    return Scores(task.conditions, errors, words)


@torch.inference_mode()
def transcribe(recognizer: Recognizer, source: Path) -> Iterator[tuple[str, str]]:
    """Yield the key and the words of an audio file, or of each in a folder, at any sample rate."""
    for utterance in torchheq.corpus.read(source, prefer="audio"):
        if utterance.sample_rate is None:
            raise ValueError(f"{source} holds features, but the recognizer needs audio.")
        numbers: list[int] = []
        if len(utterance.values):
            samples = torch.from_numpy(telephone_band(utterance.values, utterance.sample_rate))
            features, lengths = recognizer.extractor(samples[None])
            if lengths.any():  # A click may be shorter than one frame.
                (numbers,) = recognizer.decode(features, lengths)
        yield utterance.key, " ".join(recognizer.vocabulary[number - 1] for number in numbers)
