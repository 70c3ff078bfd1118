"""When spatio-temporal HEQ beats CMVN, and why: ``python -m recipes.studies.spatio_temporal``.

Each row trains its own recognizer on clean speech, and is compared with a row from which it differs in one
thing. See docs/study-spatio-temporal.md.
"""

from pathlib import Path

import click
import numpy as np

import torchheq as heq
from recipes.measure import print_table
from recipes.noisy_speech.methods import ALL
from recipes.noisy_speech.scores import CLEAN, Condition, Scores, gain
from recipes.noisy_speech.stages import DEFAULT_FOLDER
from recipes.noisy_speech.system import NUM_STATICS, Method, System
from recipes.noisy_speech.task import Task
from recipes.studies.trials import GAIN, cells, trial

SPLIT = "development"


def like_for_like(task: Task) -> list[list[str]]:
    """Give CMVN and spatio-temporal HEQ the same features."""
    cmvn = trial(task, heq.CMVN(), statics=True), trial(task, heq.CMVN())
    ours = (
        trial(task, heq.SpatioTemporalHEQ(NUM_STATICS), statics=True),
        trial(task, heq.SpatioTemporalHEQ(ALL)),
    )
    names = "statics", "all"
    return [
        [
            task.corpus.name,
            names[a],
            names[b],
            f"{ours[a].wer():.1f}",
            f"{cmvn[b].wer():.1f}",
            str(gain(ours[a], cmvn[b])),
        ]
        for a, b in [(0, 1), (0, 0), (1, 1)]
    ]


def delta_spreads(task: Task) -> list[list[str]]:
    """The standard deviation of the deltas at 0 dB, as a share of that in clean speech."""
    rows = []
    for name, layer, statics in [
        ("CMVN, statics", heq.CMVN(), True),
        ("Spatio-temporal, statics", heq.SpatioTemporalHEQ(NUM_STATICS), True),
        ("CMVN, all", heq.CMVN(), False),
        ("Spatio-temporal, all", heq.SpatioTemporalHEQ(ALL), False),
    ]:
        features = np.concatenate(System(task, Method(layer=layer, statics=statics)).features(SPLIT))
        spreads = dict(
            zip(
                task.conditions[SPLIT],
                features.reshape(len(task.conditions[SPLIT]), -1, ALL).std(1),
                strict=True,
            )
        )
        ratios = (spreads[Condition("A", 0)] / spreads[CLEAN]).reshape(3, NUM_STATICS)
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios.mean(1))])
    return rows


def parts(task: Task) -> list[list[str]]:
    """Go from CMVN to the paper's method one step at a time, all on the static features."""
    steps = {
        "CMVN": heq.CMVN(),
        "Polynomial HEQ": heq.PolynomialHEQ(NUM_STATICS),
        "A straight line for the polynomial": heq.PolynomialHEQ(NUM_STATICS, 1),
        "The other features' levels too": heq.SpatioTemporalHEQ(NUM_STATICS, 0),
        "Two frames on each side too": heq.SpatioTemporalHEQ(NUM_STATICS),
        "No bias, as in the paper": heq.SpatioTemporalHEQ(NUM_STATICS, bias=False),
    }
    results: list[Scores] = [trial(task, layer, statics=True) for layer in steps.values()]
    return [
        [task.corpus.name, name, *cells(scores, before)]
        for name, scores, before in zip(steps, results, [results[0], *results[:-1]], strict=True)
    ]


@click.command(help=__doc__)
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), default=DEFAULT_FOLDER)
def main(folder: Path) -> None:
    """Print the study's tables."""
    digits, an4 = Task("digits", folder=folder), Task("an4", folder=folder)
    print_table(
        ["Corpus", "HEQ sees", "CMVN sees", "HEQ WER", "CMVN WER", GAIN],
        like_for_like(digits) + like_for_like(an4),
    )
    print_table(["Layer", "Statics", "Deltas", "Accelerations"], delta_spreads(digits))
    print_table(["Corpus", "Step", "Clean WER", "Noisy WER", GAIN], parts(digits) + parts(an4))


if __name__ == "__main__":
    main()
