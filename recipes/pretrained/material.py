"""What the networks learn from: phrases at many speeds, dry and in a room, and recorded noise."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, signal
from tqdm import tqdm

from recipes.joint_training.librispeech.conditions import LISTS, Surroundings
from recipes.joint_training.librispeech.data import log_mels
from recipes.joint_training.librispeech.lists import SAMPLE_RATE, read_audio, read_list
from recipes.noisy_speech.download import SOURCES
from recipes.noisy_speech.noise import NOISE_SETS
from recipes.noisy_speech.stages import Arrays, pack, stage, unpack

_SPEEDS = np.arange(17, 24) / 20
_NOISE_SPEEDS = (0.6, 0.8, 1.0, 1.25, 1.5)
_NOISE_PIECE = 15 * SAMPLE_RATE
_PHRASE_SECONDS = (1.0, 6.0)
_RESPONSE = int(1.2 * SAMPLE_RATE)
_DIRECT = SAMPLE_RATE // 400  # A response's first 2.5 ms count as the direct sound.
_HOP = SAMPLE_RATE // 100


class Material:
    """The log-mels of the training split of a data folder, kept in ``folder``. Each version takes 230 MB an hour."""

    def __init__(self, data: Path, folder: Path, versions: int = 3) -> None:
        self.data, self.extractor = data, log_mels()
        self.sources = Surroundings(data, "train").sources
        self.rooms = [read_audio(path)[onset : onset + 2 * _RESPONSE] for path, onset in self.sources["room"]]
        self.rows = read_list(data / "librispeech/train.tsv", "path")
        name = [self.rows, *(read_list(data / LISTS[kind]) for kind in ("room", "noise"))]
        pairs = [
            pair
            for version in range(versions)
            for pair in unpack(stage(folder, "phrases", [name, version], lambda v=version: self._pairs(v)))  # type: ignore[misc]
        ]
        self.heard, self.clean = ([pair[:, side] for pair in pairs] for side in range(2))
        self.noises = unpack(stage(folder, "noises", name, lambda: pack(list(self._noises()))))

    def _pairs(self, version: int) -> Arrays:
        generator, pairs = np.random.default_rng(version), []
        for row in tqdm(self.rows, f"Version {version + 1}", disable=None):
            speech = _at_speed(read_audio(self.data / "librispeech" / row["path"]), generator.choice(_SPEEDS))
            for phrase in _phrases(speech / speech.std(), generator):
                heard = signal.fftconvolve(phrase, self._room(generator))[: len(phrase)]
                pairs.append(self._extract(np.stack([heard, phrase])).transpose(1, 0, 2))
        return pack(pairs)

    def _room(self, generator: np.random.Generator) -> np.ndarray:
        """A measured room at another size and distance, or one in four times a made one."""
        if generator.random() < 0.25:
            response = _made_room(generator)
        else:
            measured = self.rooms[generator.integers(len(self.rooms))]
            response = _at_speed(measured, generator.integers(16, 30) / 20)[:_RESPONSE]
            response[_DIRECT:] *= 10 ** (generator.uniform(-6, 6) / 20)
        return (response / np.linalg.norm(response)).astype("float32")

    def _noises(self) -> Iterator[np.ndarray]:
        generator = np.random.default_rng(0)
        recordings = [read_audio(path) for path, _ in self.sources["noise"]]
        set_a = [name for name in SOURCES if Path(name).stem in NOISE_SETS["A"]]
        recordings += [read_audio(self.data / name)[SAMPLE_RATE:-SAMPLE_RATE] for name in set_a]
        for recording in recordings:
            for piece in np.array_split(recording, -(-len(recording) // _NOISE_PIECE)):
                for speed in _NOISE_SPEEDS:
                    noise = _at_speed(piece, speed)
                    if generator.random() < 0.3:
                        noise = signal.fftconvolve(noise, self._room(generator))[: len(noise)]
                    yield self._extract(noise[None])[0]

    def _extract(self, waveforms: np.ndarray) -> np.ndarray:
        return self.extractor(torch.from_numpy(waveforms).float())[0].half().numpy()


def _at_speed(samples: np.ndarray, speed: float) -> np.ndarray:
    ratio = Fraction(speed).limit_denominator(20)
    return signal.resample_poly(samples, ratio.denominator, ratio.numerator)


def _phrases(speech: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Cut at the quietest places, and put each phrase between pauses: read speech has too few of its own."""
    energies = np.square(speech[: len(speech) // _HOP * _HOP]).reshape(-1, _HOP).sum(1)
    energies, cuts = ndimage.uniform_filter1d(energies, 9), [0]
    while (start := cuts[-1] + int(100 * generator.uniform(*_PHRASE_SECONDS))) + 200 < len(energies):
        cuts.append(start + int(energies[start : start + 100].argmin()))
    for start, stop in pairwise([*cuts, len(energies)]):
        pauses = (SAMPLE_RATE * generator.random(2) ** 2 * (0.8, 1.0)).astype(int)
        phrase = np.pad(speech[start * _HOP : stop * _HOP], pauses)
        # Faint hiss, or the pauses would be digital silence, which `fit` passes over.
        yield phrase + 3e-4 * generator.standard_normal(len(phrase), "float32")


def _made_room(generator: np.random.Generator) -> np.ndarray:
    """A direct sound, then noise that dies away sooner at high frequencies."""
    times, rt60 = np.arange(_RESPONSE) / SAMPLE_RATE, generator.uniform(0.15, 1.1)
    white = generator.standard_normal(_RESPONSE)
    low = signal.sosfilt(signal.butter(1, generator.uniform(500, 3000), fs=SAMPLE_RATE, output="sos"), white)
    tail = low * 1e-3 ** (times / rt60) + (white - low) * 1e-3 ** (times / rt60 / generator.uniform(0.4, 1))
    tail[: generator.integers(_DIRECT, 6 * _DIRECT)] = 0
    tail *= 10 ** (generator.uniform(-8, 12) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return tail
