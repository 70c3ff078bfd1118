"""When attribute HEQ loses to global HEQ, and why: ``python -m recipes.studies.attribute``.

Each row trains its own recognizer on clean speech. See docs/study-attribute.md.
"""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from rapidfuzz.distance import Levenshtein

import torchheq as heq
from recipes.measure import print_table
from recipes.noisy_speech.data import digit_strings
from recipes.noisy_speech.methods import ALL
from recipes.noisy_speech.recognizer import SILENCE, Weights
from recipes.noisy_speech.scores import Scores, gain
from recipes.noisy_speech.stages import DEFAULT_FOLDER, Arrays
from recipes.noisy_speech.system import Method, System
from recipes.noisy_speech.task import Task, apply
from recipes.studies.trials import GAIN, trial

SPLIT = "development"
PENALTIES = (0, 20, 40, 60, 80, 100)
BACKOFFS = (0, 10, 30, 100)


def attribute(task: Task, backoff: float) -> Scores:
    """Score attribute HEQ with the manners of a forced alignment."""
    return trial(task, heq.AttributeHEQ(ALL, backoff=backoff), labels="manners")


def sweep_penalty(task: Task, method: Method) -> list[tuple[Scores, Scores]]:
    """All errors, and the insertions among them, at each word penalty."""

    def make() -> Arrays:
        system = System(task, method)
        likelihoods = system.likelihoods(SPLIT)
        references = [utterance.words for utterance in task.splits[SPLIT]] * len(task.conditions[SPLIT])
        counts = []
        for penalty in PENALTIES:
            decoded = task.recognizer.decode(system.model, likelihoods, Weights(0, penalty))
            for reference, (words, _) in zip(references, decoded, strict=True):
                edits = [edit.tag for edit in Levenshtein.editops(reference, words)]
                counts.append((len(edits), edits.count("insert")))
        return {"counts": np.reshape(counts, (len(PENALTIES), len(task.conditions[SPLIT]), -1, 2))}

    counts = task.stage("penalties", [repr(method), PENALTIES], make)["counts"]
    return [(task.scores(SPLIT, row[..., 0]), task.scores(SPLIT, row[..., 1])) for row in counts]


def penalties(task: Task) -> None:
    """The same likelihoods, decoded with each word penalty."""
    sigmoid = sweep_penalty(task, Method(layer=heq.SigmoidHEQ(ALL)))
    paper = sweep_penalty(task, Method(layer=heq.AttributeHEQ(ALL, backoff=0), labels="manners"))
    print_table(
        ["Word penalty", "Global WER (insertions)", "Attribute WER (insertions)", GAIN],
        [
            [str(penalty), *(f"{e.wer():.1f} ({i.wer():.1f})" for e, i in (a, b)), str(gain(b[0], a[0]))]
            for penalty, a, b in zip(PENALTIES, sigmoid, paper, strict=True)
        ],
    )


def pauses(task: Task) -> None:
    """How much of the pauses the class Gaussians take for speech. Pauses come from the clean twins."""
    system = System(task, Method(layer=heq.AttributeHEQ(ALL, backoff=0), labels="manners"))
    layer, size = system.method.layer, len(task.splits[SPLIT])
    features, transcripts = task.features(SPLIT), [utterance.words for utterance in task.splits[SPLIT]]
    states = np.concatenate(task.recognizer.align(system.model, apply(layer, features[:size]), transcripts))
    silent = (states >= 0) & (np.array(task.recognizer.units)[states] == SILENCE)
    posteriors = apply(lambda x, lengths: layer.gmm(layer.global_heq(x, lengths)), features)
    speech = 1 - np.concatenate(posteriors)[:, 0].reshape(-1, len(states))[:, silent].mean(1)
    print_table(
        ["SNR", *("clean" if c.snr is None else f"{c.snr} dB" for c in task.conditions[SPLIT])],
        [["Posterior of the speech classes in pauses", *(f"{share:.0%}" for share in speech)]],
    )


def rejoined(task: Task, num_digits: tuple[int, int]) -> Task:
    """The same recordings in strings of another length."""
    train, development = (
        list(digit_strings(split, folder=task.folder, num_digits=num_digits)) for split in ("train", SPLIT)
    )
    return Task(replace(task.corpus, train=train, development=development), folder=task.folder)


def backoffs(tasks: dict[str, Task]) -> None:
    """Length against back-off, with the decoder tuned for each cell."""
    rows = []
    for name, task in tasks.items():
        baseline = trial(task, heq.SigmoidHEQ(ALL))
        frames = np.mean([len(x) for x in task.features(SPLIT)])
        gains = [str(gain(attribute(task, backoff), baseline)) for backoff in BACKOFFS]
        rows.append([name, f"{frames:.0f}", f"{baseline.wer():.1f}", *gains])
    print_table(["Speech", "Frames", "Global WER", *(f"`backoff={b}`" for b in BACKOFFS)], rows)


@click.command(help=__doc__)
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), default=DEFAULT_FOLDER)
def main(folder: Path) -> None:
    """Print the study's tables."""
    digits, an4 = Task("digits", folder=folder), Task("an4", folder=folder)
    penalties(digits)
    pauses(digits)
    backoffs(
        {
            "1-2 digits": rejoined(digits, (1, 2)),
            "1-7 digits": digits,
            "12-16 digits": rejoined(digits, (12, 16)),
            "AN4": an4,
        }
    )


if __name__ == "__main__":
    main()
