"""Why the paper's variance rule adds little to ModelHEQ: ``python -m recipes.studies.model_variances``.

Every row shares one clean-trained recognizer and the same adapted means. Only the factors on the variances
differ, and the decoder's weights are tuned afresh for each. See docs/study-model-variances.md.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import torch

import torchheq
from recipes.measure import print_table
from recipes.noisy_speech.recognizer import SILENCE
from recipes.noisy_speech.scores import Scores, gain
from recipes.noisy_speech.stages import DEFAULT_FOLDER
from recipes.noisy_speech.system import NUM_STATICS, Method, System
from recipes.noisy_speech.task import Task

SPLIT = "development"
CLEAN_SNR = 40.0  # High enough for the paper's rule to change nothing.


class Study:
    """The development utterances, each with its own adapted means."""

    def __init__(self, task: Task) -> None:
        system = System(task, Method())
        self.task, self.model, self.features = task, system.model, system.features(SPLIT)
        self.trained = (
            torch.from_numpy(self.model.means).float(),
            torch.from_numpy(self.model.variances).float(),
        )
        self.paper = torchheq.ModelHEQ(3 * NUM_STATICS, variance_rule="snr").fit(system.training_features)
        self.ours = torchheq.ModelHEQ(3 * NUM_STATICS).fit(system.training_features)
        self.means = [self.paper(*self.trained, torch.from_numpy(x))[0].numpy() for x in self.features]
        self.size = len(task.splits[SPLIT])
        self.snrs = np.repeat(
            [CLEAN_SNR if c.snr is None else c.snr for c in task.conditions[SPLIT]], self.size
        )
        self.silent = np.array(task.recognizer.units) == SILENCE

    def factors(self, adapter: torchheq.ModelHEQ, true_snr: bool = False) -> np.ndarray:
        """What an adapter multiplies the variances by, ``(utterance, feature)``."""
        variances = [
            adapter(*self.trained, torch.from_numpy(x), snr=snr if true_snr else None)[1][0, 0].clone()
            for x, snr in zip(self.features, self.snrs.tolist(), strict=True)
        ]
        return (torch.stack(variances) / self.trained[1][0, 0]).numpy()

    def residuals(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each condition, its frames' squared errors in units of the trained variances, and which are silent.

        A frame's state comes from the forced alignment of its clean twin, which no real system has.
        """
        transcripts = [utterance.words for utterance in self.task.splits[SPLIT]]
        alignment = self.task.recognizer.align(self.model, self.features[: self.size], transcripts)
        kept = [(index, states) for index, states in enumerate(alignment) if states[0] >= 0]
        for first in range(0, len(self.features), self.size):
            errors = []
            for index, states in kept:
                frames, means = self.features[first + index], self.means[first + index]
                shares = self.model._replace(means=means).posteriors(frames, states)
                squares = (frames[:, None] - means[states]) ** 2 / self.model.variances[states]
                errors.append((shares[..., None] * squares).sum(1))
            yield np.concatenate(errors), np.concatenate([self.silent[states] for _, states in kept])

    def score(self, factors: np.ndarray, where: np.ndarray | bool = True) -> Scores:
        """Recognize with each utterance's factors, on the ``(state, gaussian, feature)`` variances chosen."""
        likelihoods = []
        for frames, means, factor in zip(self.features, self.means, factors, strict=True):
            variances = self.model.variances * np.where(where, factor, 1)
            likelihoods += self.model._replace(means=means, variances=variances).likelihoods([frames])
        return self.task.tune(self.model, likelihoods)[1]


def run(task: Task) -> None:
    """Print the factors that the rules give beside those that were needed, then the word errors."""
    study = Study(task)
    paper, ours, residuals = study.factors(study.paper), study.factors(study.ours), list(study.residuals())
    features = np.arange(3 * NUM_STATICS)
    energy, silent = features % NUM_STATICS == 0, study.silent[:, None, None]

    groups = {"c0": features == 0, "c1-c12": ~energy & (features < NUM_STATICS)}
    errors, pauses = residuals[study.snrs[:: study.size].tolist().index(5)]
    sources = {
        "Needed in speech": errors[~pauses],
        "Needed in silence": errors[pauses],
        "The paper's rule": paper[study.snrs == 5],
        "The likelihood rule": ours[study.snrs == 5],
    }
    print_table(
        [f"{task.corpus.name}: factor at 5 dB", *groups],
        [[name, *(f"{rows[:, g].mean():.2f}" for g in groups.values())] for name, rows in sources.items()],
    )

    oracle = np.repeat([errors.mean(0) for errors, _ in residuals], study.size, 0)
    baseline = study.score(paper, where=False)
    results = {
        "Not adapted": baseline,
        "The paper's rule": study.score(paper),
        "with the true SNR": study.score(study.factors(study.paper, true_snr=True)),
        "on c0 and its deltas only": study.score(paper, energy),
        "on the other 36 features only": study.score(paper, ~energy),
        "on speech states only": study.score(paper, ~silent),
        "on silence states only": study.score(paper, silent),
        "Oracle factors, one per feature and SNR": study.score(oracle),
        "The likelihood rule": study.score(ours),
    }
    print_table(
        [f"{task.corpus.name}: variances", "Clean WER", "Noisy WER", "% fewer errors in noise (95%)"],
        [[name, f"{s.clean:.1f}", f"{s.wer():.1f}", str(gain(s, baseline))] for name, s in results.items()],
    )


@click.command(help=__doc__)
@click.option("--corpus", type=click.Choice(["digits", "an4"]), multiple=True, default=["digits", "an4"])
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), default=DEFAULT_FOLDER)
def main(corpus: tuple[str, ...], folder: Path) -> None:
    """Run the study on each corpus."""
    for name in corpus:
        run(Task(name, folder=folder))


if __name__ == "__main__":
    main()
