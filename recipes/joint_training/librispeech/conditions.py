"""Speech as heard in a room, in noise, through a device, or all three."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import signal

from recipes.joint_training.librispeech.lists import SAMPLE_RATE, read_audio, read_list

CONDITIONS = ("clean", "noise", "room", "device", "all")
LISTS = {"room": "rir/rir.tsv", "noise": "noise16/noise.tsv", "device": "devices/devices.tsv"}
_MAX_RESPONSE = 2 * SAMPLE_RATE

_read_source = lru_cache(512)(read_audio)


class Surroundings:
    """The rooms, noises and devices of one split. No file serves two splits."""

    def __init__(self, data: Path, split: str) -> None:
        self.sources: dict[str, list[tuple[Path, int]]] = {}
        for kind, name in LISTS.items():
            rows = [row for row in read_list(data / name, "path", "split") if row["split"] == split]
            if not rows:
                raise ValueError(f"{data / name} has no row whose split is {split!r}. Add at least one.")
            folder = (data / name).parent
            self.sources[kind] = [(folder / row["path"], int(row.get("onset_sample", 0))) for row in rows]

    def apply(self, speech: np.ndarray, condition: str, snr: float, seed: list[int]) -> np.ndarray:
        """The room, then the noise at ``snr`` dB over the whole utterance, then the device.

        With one ``seed``, ``"all"`` has the same three sources as the single conditions. Responses have unit
        energy, so they change the level as a real room or microphone would, and not by a file's scale.
        """
        for index, (kind, sources) in enumerate(self.sources.items()):
            if condition in (kind, "all"):
                generator = np.random.default_rng([*seed, index])
                path, onset = sources[generator.integers(len(sources))]
                source = _read_source(path)[onset:]
                if not source.any():
                    raise ValueError(f"{path} is silent. Take it out of {LISTS[kind]}.")
                if kind == "noise":
                    noise = _excerpt(source, len(speech), generator)
                    speech = speech + noise * np.sqrt(_energy(speech) / _energy(noise) / 10 ** (snr / 10))
                else:
                    response = source[:_MAX_RESPONSE]
                    speech = signal.oaconvolve(speech, response / np.sqrt(_energy(response)))[: len(speech)]
        return speech.astype("float32")


def _excerpt(noise: np.ndarray, length: int, generator: np.random.Generator) -> np.ndarray:
    """A looped piece that starts on a sample that is not 0: short clips are often padded with zeros."""
    start = generator.choice(np.flatnonzero(noise))
    return np.resize(np.roll(noise, -start), length)


def _energy(samples: np.ndarray) -> float:
    return float(np.square(samples).sum(dtype="float64"))
