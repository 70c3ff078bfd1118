"""Train every front end with several seeds, and print the word error rates as Markdown."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from recipes.joint_training.data import Task
from recipes.joint_training.recognizer import Settings
from recipes.joint_training.training import run_folder, score, train
from recipes.measure import print_table
from recipes.noisy_speech.scores import Scores, gain
from recipes.noisy_speech.stages import Arrays, stage

BASELINE = "cmvn"
FRONT_ENDS = ("global", BASELINE, "gaussian", "learnable")

Results = Mapping[tuple[str, str, str], Sequence[Scores]]  # By corpus, training and front end; one a seed.


def scored(settings: Settings, task: Task, folder: Path, **options: Any) -> Scores:
    """Train and score one run, unless that has been done."""

    def make() -> Arrays:
        recognizer: Any = train(settings, task, folder, **options).lightning_module
        scores = score(recognizer, task)
        return {"errors": scores.errors, "words": scores.words}

    arrays = stage(run_folder(settings, folder), "errors", task.conditions, make)
    return Scores(task.conditions, arrays["errors"], arrays["words"])


def compare(
    tasks: Mapping[str, Task],
    trainings: Sequence[str],
    front_ends: Sequence[str],
    num_seeds: int,
    settings: Settings,
    folder: Path,
) -> Results:
    """Score every combination, and CMVN beside them."""
    front_ends = list(dict.fromkeys(front_ends if BASELINE in front_ends else [BASELINE, *front_ends]))
    results: dict[tuple[str, str, str], list[Scores]] = {}
    runs = list(product(range(num_seeds), tasks, dict.fromkeys(trainings), front_ends))
    for seed, corpus, training, front_end in tqdm(runs, unit="run", disable=None):
        run = replace(settings, corpus=corpus, training=training, front_end=front_end, seed=seed)
        scores = scored(run, tasks[corpus], folder, enable_progress_bar=False, limit_val_batches=0)
        results.setdefault((corpus, training, front_end), []).append(scores)
    return results


def print_results(results: Results) -> None:
    """Means and standard deviations over seeds. The gain's interval resamples utterances, with seeds pooled."""

    def spread(values: list[float]) -> str:
        return f"{np.mean(values):.1f}" + (f" ± {np.std(values, ddof=1):.1f}" if len(values) > 1 else "")

    def pooled(runs: Sequence[Scores]) -> Scores:
        return runs[0]._replace(errors=np.mean([scores.errors for scores in runs], 0))

    rows = []
    for (corpus, training, front_end), runs in results.items():
        fewer = gain(pooled(runs), pooled(results[corpus, training, BASELINE]))
        rates = spread([scores.clean for scores in runs]), spread([scores.wer() for scores in runs])
        rows.append([corpus, training, f"`{front_end}`", *rates, "" if front_end == BASELINE else str(fewer)])
    print_table(["Corpus", "Training", "Front end", "Clean", "In noise", "Fewer errors in noise, %"], rows)
