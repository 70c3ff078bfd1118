"""What RobustFrontEnd gains, what each stage adds, and how it takes awkward audio. See docs/robust-front-end.md.

Run ``python -m recipes.studies.robust`` after the noisy-speech recipe, whose results it reuses.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

import torchheq as heq
from recipes.measure import print_table
from recipes.noisy_speech.data import digit_strings
from recipes.noisy_speech.fitting import fit_once
from recipes.noisy_speech.methods import BASELINE, METHODS
from recipes.noisy_speech.noise import AVERAGED_SNRS, SAMPLE_RATE, Utterance
from recipes.noisy_speech.running import evaluate, full_task
from recipes.noisy_speech.scores import Scores, gain
from recipes.noisy_speech.stages import DEFAULT_FOLDER
from recipes.noisy_speech.system import Method
from recipes.noisy_speech.task import Task

NUM_SEEDS = 3
SPLITS = ["development", "test"]
STAGES = {
    "Cepstra and CMVN": "none",
    "VTS before CMVN": "vts",
    "The network in its place": "network",
    "Both": "both",
    "With VTLN": "vtln",
}


class Stages(torch.nn.Module):
    """The static features and deltas that some stages of a fitted front end give."""

    def __init__(self, front_end: heq.RobustFrontEnd, way: str) -> None:
        super().__init__()
        self.front_end, self.way = front_end, way

    def extra_repr(self) -> str:
        return self.way

    def forward(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        log_mels, lengths = self.front_end.extract(waveforms, lengths)
        chain: Any = self.front_end.layers[0]
        ways: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
            "none": lambda values, _: chain.denoiser.cepstra(values),
            "vts": chain.denoiser.by_vts,
            "network": chain.denoiser.by_network,
            "both": chain.denoiser,
            "vtln": heq.Sequential(chain.denoiser, chain.vtln),
        }
        statics = ways[self.way](log_mels, lengths)
        return heq.Deltas()(statics, lengths), lengths


def fitted(task: Task, seed: int = 0) -> heq.RobustFrontEnd:
    return fit_once(heq.RobustFrontEnd(SAMPLE_RATE), task.corpus.train, task.folder, seed)


def tested(task: Task, method: Method) -> Scores:
    return evaluate(task, method, SPLITS).scores["test"]


def headline(task: Task) -> Iterator[list[str]]:
    """CMVN, the best other method on set B that needs only clean speech, and a fit with each seed."""
    others = {
        name: tested(task, method)
        for name, method in METHODS.items()
        if method.training == "clean" and not any(word in name for word in ("stereo", "splice", "robust"))
    }
    best = min(others, key=lambda name: others[name].wer("B"))
    rows = {f"`{name}`": others[name] for name in dict.fromkeys([BASELINE, "vts", best])}
    rows["`robust`"] = tested(task, METHODS["robust"])
    for seed in range(1, NUM_SEEDS):
        rows[f"`robust`, seed {seed}"] = tested(task, Method(extractor=fitted(task, seed)))
    for name, scores in rows.items():
        gains = (gain(scores, others[BASELINE], "B", snrs) for snrs in (AVERAGED_SNRS, (15, 5)))
        rates = scores.clean, *map(scores.wer, "ABC")
        shown = ["" if scores is others[BASELINE] else str(item) for item in gains]
        yield [task.corpus.name, name, *(f"{rate:.1f}" for rate in rates), *shown]


def stages(task: Task) -> list[list[str]]:
    """Each row's errors on clean speech and in all the noises, and its gain over the row before."""
    extractors = [Stages(fitted(task), way) for way in STAGES.values()]
    rows = [tested(task, Method(extractor=extractor, layer=heq.CMVN())) for extractor in extractors]
    rows.append(tested(task, Method(extractor=extractors[-1], layer=heq.Sequential(heq.CMVN(), heq.ARMA()))))
    rows.append(tested(task, METHODS["robust"]))
    before = [None, *rows[:-1]]
    return [
        [f"{scores.clean:.1f} / {scores.wer():.1f}", "" if other is None else str(gain(scores, other))]
        for scores, other in zip(rows, before, strict=True)
    ]


def trimmed(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Cut each end up to the first 10 ms that come within 15 dB of the speech's level."""

    def trim(item: Utterance) -> Utterance:
        loud = np.flatnonzero(
            uniform_filter1d(item.samples**2, SAMPLE_RATE // 100) > item.level**2 * 10**-1.5
        )
        return replace(item, samples=item.samples[loud[0] : loud[-1] + 1])

    return list(map(trim, utterances))


def awkward_task(task: Task, split: str = "test", noise_set: str = "B") -> Task:
    """The task with more splits, each heard four times at 10 dB."""

    def noisy(utterances: Sequence[Utterance]) -> list[Utterance]:
        return [
            item for copy in range(4) for item in task.noise.add(utterances, split, noise_set, 10, copy=copy)
        ]

    def dither() -> np.ndarray:
        return generator.integers(-1, 2, SAMPLE_RATE // 2) / 2**15

    generator = np.random.default_rng(0)
    whole = noisy(task.splits[split])
    recorded = {
        "As recorded": whole,
        "No pause at either end": noisy(trimmed(task.splits[split])),
        "0.5 s of zeros at each end": [
            replace(u, samples=np.pad(u.samples, SAMPLE_RATE // 2)) for u in whole
        ],
        "0.5 s of 16-bit dither at each end": [
            replace(u, samples=np.concatenate([dither(), u.samples, dither()])) for u in whole
        ],
    }
    if task.corpus.name == "digits":
        singles = trimmed(list(digit_strings(split, folder=task.folder, num_digits=(1, 1))))
        seconds = np.median([len(item.samples) for item in singles]) / SAMPLE_RATE
        recorded[f"One digit with no pause, typically {seconds:.1f} s"] = noisy(singles)
    return Task(task.corpus, folder=task.folder, recorded=recorded, noise=task.noise)


def awkward(task: Task) -> Iterator[list[str]]:
    """The recognizers are trained and tuned on ordinary utterances."""
    task = awkward_task(task)
    columns = [evaluate(task, METHODS[name], task.recorded).scores for name in (BASELINE, "vts", "robust")]
    for split in task.recorded:
        yield [task.corpus.name, split, *(f"{column[split].clean:.1f}" for column in columns)]


@click.command(help=__doc__)
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), default=DEFAULT_FOLDER)
def main(folder: Path) -> None:
    """Print the study's tables."""
    tasks = [full_task(name, folder) for name in ("digits", "an4")]
    print_table(
        ["Corpus", "Method", "Clean", "A", "B", "C", "Gain on B", "At 15 and 5 dB"],
        [row for task in tasks for row in headline(task)],
    )
    titles = [*STAGES, "With ARMA", "With the prior in CMVN"]
    print_table(
        ["Stages", "Digits: clean / noisy", "Gain", "AN4: clean / noisy", "Gain"],
        [[name, *a, *b] for name, a, b in zip(titles, *map(stages, tasks), strict=True)],
    )
    print_table(
        ["Corpus", "Audio at 10 dB", "`cmvn`", "`vts`", "`robust`"],
        [row for task in tasks for row in awkward(task)],
    )


if __name__ == "__main__":
    main()
