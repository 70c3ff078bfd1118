"""LibriSpeech's log-mels and characters, read only when a batch needs them."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from recipes.joint_training.data import Examples
from recipes.joint_training.librispeech.conditions import CONDITIONS, LISTS, Surroundings
from recipes.joint_training.librispeech.lists import SAMPLE_RATE, read_audio, read_list
from recipes.noisy_speech.stages import completed, digest
from torchheq import LogMel

CHARACTERS = " 'ABCDEFGHIJKLMNOPQRSTUVWXYZ"
SPLITS = ("train", "dev", "test")
NUM_MELS = 80
TEST_SNR = 10.0
TRAINING_SNRS = (5.0, 20.0)


def log_mels() -> LogMel:
    return LogMel(SAMPLE_RATE, num_mels=NUM_MELS, style="kaldi")


class Corpus:
    """The lists of a data folder. Features are kept under ``cache``, if there is one, as they are first made."""

    def __init__(self, data: Path, cache: Path | None = None) -> None:
        self.folder, self.extractor = data / "librispeech", log_mels()
        self.rows = {
            split: read_list(self.folder / f"{split}.tsv", "path", "speaker", "seconds", "text")
            for split in SPLITS
        }
        self.surroundings = {split: Surroundings(data, split) for split in SPLITS}
        speakers = [{row["speaker"] for row in rows} for rows in self.rows.values()]
        if sum(map(len, speakers)) != len(set().union(*speakers)):
            raise ValueError(f"A speaker is in two of the lists in {self.folder}. Give each split its own.")
        for row in (row for rows in self.rows.values() for row in rows):
            if unknown := set(row["text"]) - set(CHARACTERS):
                raise ValueError(f"The text of {row['path']} has {min(unknown)!r}. Use only {CHARACTERS!r}.")
            if not (self.folder / row["path"]).is_file():
                raise ValueError(f"There is no {self.folder / row['path']}. Run `prepare` again.")
        self.is_lossy = all(row["path"].endswith(".ogg") for row in self.rows["train"])
        # File names without their folders, so that the same data has the same name on every machine.
        sources = [row for name in LISTS.values() for row in read_list(data / name)]
        self.name = digest(
            [
                [[(Path(row["path"]).name, row["text"]) for row in rows] for rows in self.rows.values()],
                [(Path(row["path"]).name, row["split"]) for row in sources],
            ]
        )
        self.cache = cache and cache / self.name

    def examples(self, split: str, condition: str | int = "clean") -> Examples:
        """A split in one of ``CONDITIONS``, or in the mixture of them all that has this number."""
        rows = self.rows[split]
        lengths = np.array([100 * float(row["seconds"]) for row in rows])
        return Examples(_Features(self, split, condition), _Targets(rows), lengths)

    def waveform(self, split: str, condition: str | int, index: int) -> np.ndarray:
        path = self.folder / self.rows[split][index]["path"]
        speech, seed, snr = read_audio(path), [SPLITS.index(split), index], TEST_SNR
        if self.is_lossy and path.suffix != ".ogg":
            speech = _through_vorbis(speech)
        if isinstance(condition, int):
            seed = [*seed, condition + 1]
            generator = np.random.default_rng([*seed, len(LISTS)])
            condition, snr = str(generator.choice(CONDITIONS)), generator.uniform(*TRAINING_SNRS)
        return self.surroundings[split].apply(speech, condition, snr, seed)

    def features(self, split: str, condition: str | int, index: int) -> Tensor:
        path = self.cache and self.cache / f"{split}-{condition}" / f"{index}.npy"
        if path and path.exists():
            return torch.from_numpy(np.load(path))
        features = self.extractor(torch.from_numpy(self.waveform(split, condition, index))[None])[0][0]
        if path:
            with completed(path) as scratch:
                np.save(scratch, features.numpy())
        return features


class _Features:
    def __init__(self, corpus: Corpus, split: str, condition: str | int) -> None:
        self.corpus, self.split, self.condition = corpus, split, condition

    def __getitem__(self, index: int) -> Tensor:
        return self.corpus.features(self.split, self.condition, index)


class _Targets:
    def __init__(self, rows: Sequence[dict[str, str]]) -> None:
        self.rows = rows

    def __getitem__(self, index: int) -> Tensor:
        return torch.tensor([CHARACTERS.index(character) + 1 for character in self.rows[index]["text"]])


def _through_vorbis(speech: np.ndarray) -> np.ndarray:
    """Give scored speech the codec of the training copies, which would otherwise be a sixth condition."""
    file = io.BytesIO()
    soundfile.write(file, speech, SAMPLE_RATE, "VORBIS", format="OGG", compression_level=0.9)
    file.seek(0)
    return soundfile.read(file, dtype="float32")[0]
