"""How time and memory grow with the length of an utterance, and with the size of a corpus."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchheq
from recipes.benchmark.inputs import STANDARD, Job, random_batch, speech_batch, with_backward
from recipes.measure import in_new_process, median_seconds, peak_bytes, print_table

SIZES = {"standard batch": STANDARD, "ten times the frames": (32, 10_000), "one hour": (1, 360_000)}


def measure_size(name: str, size: str, device: str) -> tuple[float, float, float]:
    """Return the seconds taken, the sum of T log T, and the peak memory added over the input's size."""

    def job(features: Tensor, lengths: Tensor) -> Job:
        if name == "SoftRank":
            return with_backward(partial(torchheq.SoftRank(), lengths=lengths), features)
        return lambda: torchheq.GaussianHEQ()(features, lengths)

    job(*random_batch((2, 50), device))()  # Loads the compiled loops.
    features, lengths = random_batch(SIZES[size], device)
    run = job(features, lengths)
    _, added = peak_bytes(run, device)
    return (
        median_seconds({name: run}, device)[name],
        float((lengths * lengths.log()).sum()),
        added / features.nbytes,
    )


def long_utterances(device: str) -> None:
    rows = []
    for name, title in [("GaussianHEQ", "`GaussianHEQ`"), ("SoftRank", "`SoftRank` and backward")]:
        results = [in_new_process(measure_size, name, size, device) for size in SIZES]
        for size, (seconds, work, memory) in zip(SIZES, results, strict=True):
            ratios = seconds / results[0][0], work / results[0][1], memory
            rows.append([title, size, f"{1e3 * seconds:.0f}", *(f"{ratio:.1f}" for ratio in ratios)])
    print_table(["Job", "Input", "ms", "Time grew", "T log T grew", "Peak memory added, in inputs"], rows)


def measure_recording(minutes: int, device: str) -> tuple[float, int]:
    """Return the CPU seconds that ``"robust"`` takes for one recording, and the peak memory that it adds."""
    front = torchheq.pretrained("robust").to(device)
    minute = speech_batch((1, 6100), 10, rate=16000)[0][0, : 60 * 16000].to(device)
    with torch.inference_mode():
        front(minute)  # Loads the compiled loops.
        recording = minute.repeat(minutes)
        recording += 1e-3 * torch.randn_like(recording)  # Otherwise every frame would tie with its copies.
        start = time.process_time()
        _, added = peak_bytes(lambda: front(recording), device)
        return time.process_time() - start, added


def long_recordings(device: str) -> None:
    results = {minutes: in_new_process(measure_recording, minutes, device) for minutes in (6, 60)}
    print_table(
        ['`pretrained("robust")`', "CPU seconds", "Time grew", "Peak memory added, MB"],
        [
            [f"{minutes} minutes", f"{seconds:.1f}", f"{seconds / results[6][0]:.1f}", f"{added / 1e6:.0f}"]
            for minutes, (seconds, added) in results.items()
        ],
    )


class RandomCorpus:
    """Utterances of 10 s with 39 features, made as they are read."""

    def __init__(self, size: int) -> None:
        self.size = size

    def __iter__(self) -> Iterator[np.ndarray]:
        generator = np.random.default_rng(0)
        return (generator.standard_normal((1000, 39), np.float32) for _ in range(self.size))


def measure_fit(name: str, size: int, device: str) -> int:
    base = torchheq.TableHEQ(39) if name == "TableHEQ" else torchheq.SigmoidHEQ(39)
    layer = torchheq.MLAdaptedHEQ(base) if name == "MLAdaptedHEQ" else base  # type: ignore[arg-type]
    return peak_bytes(lambda: layer.to(device).fit(RandomCorpus(size)), device)[0]


def fitting(device: str) -> None:
    rows = []
    for name in "TableHEQ", "SigmoidHEQ", "MLAdaptedHEQ":
        small, large = (in_new_process(measure_fit, name, size, device) for size in (180, 1800))
        rows.append([f"`{name}`", f"{small / 1e6:.0f}", f"{large / 1e6:.0f}", f"{large / small - 1:+.1%}"])
    print_table(["`fit`", "Peak MB, 30 minutes", "Peak MB, 5 hours", "Growth"], rows)
