"""Score methods in several processes, keeping each finished result."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchheq
from recipes.noisy_speech.data import Corpus
from recipes.noisy_speech.fitting import identify
from recipes.noisy_speech.recognizer import Weights
from recipes.noisy_speech.scores import Scores
from recipes.noisy_speech.stages import Arrays
from recipes.noisy_speech.system import Method, System
from recipes.noisy_speech.task import Task

_worker: dict[str, Task] = {}


class Result(NamedTuple):
    """A method's scores on each split, and its decoder weights."""

    scores: dict[str, Scores]
    weights: Weights


def full_task(name: str, folder: Path, seed: int = 0, *, triphones: bool = True) -> Task:
    """The task of the published results. The digits' test set is small, so it hears twice the noise."""
    return Task(name, folder=folder, seed=seed, copies=2 if name == "digits" else 1, triphones=triphones)


def shrink(corpus: Corpus) -> Corpus:
    """A little of each split: enough to run every method, and too little to compare them."""
    return replace(
        corpus, train=corpus.train[::8], development=corpus.development[::27], test=corpus.test[::15]
    )


def evaluate(task: Task, method: Method, splits: list[str], *, force: bool = False) -> Result:
    """Train and score one method, unless an earlier run has done so with the same settings."""

    def make() -> Arrays:
        system = System(task, method)
        errors = {f"errors-{index}": system.score(split).errors for index, split in enumerate(splits)}
        return {**errors, "weights": np.array(system.tuned[0])}

    settings = [
        repr(method),
        *([identify(method.extractor)] if method.extractor and method.extractor.state_dict() else []),
        splits,
        task.recognizer.units,
        task.recognizer.num_gaussians,
        torchheq.__version__,
    ]
    stored = task.stage("result", settings, make, force=force)
    scores = {split: task.scores(split, stored[f"errors-{index}"]) for index, split in enumerate(splits)}
    return Result(scores, Weights(*stored["weights"].tolist()))


def run(
    task: Task, methods: Mapping[str, Method], splits: list[str], *, jobs: int, force: bool = False
) -> Iterator[tuple[str, Callable[[], Result]]]:
    """Yield each method's name, and a call that returns its result or raises its error."""
    _start_worker(task)
    if jobs == 1:
        yield from ((name, partial(_evaluate, method, splits, force)) for name, method in methods.items())
        return
    for split in splits:  # Make what all the workers need once, rather than in each.
        task.features(split)
    _ = task.alignment
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), _start_worker, (task,))
    try:
        futures = {pool.submit(_evaluate, method, splits, force): name for name, method in methods.items()}
        yield from ((futures[future], future.result) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(task: Task) -> None:
    """One thread a process is quickest here, and makes results the same for any number of jobs."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    _worker["task"] = task


def _evaluate(method: Method, splits: list[str], force: bool) -> Result:
    return evaluate(_worker["task"], method, splits, force=force)
