"""Development scores that are kept on disk, and their cells in a table."""

from collections.abc import Callable
from typing import Any

from recipes.noisy_speech.scores import Scores, gain
from recipes.noisy_speech.system import score
from recipes.noisy_speech.task import Task

GAIN = "% fewer errors in noise (95%)"


def remembered(task: Task, description: object, run: Callable[[], Scores]) -> Scores:
    """The result of ``run``, which is called only if nothing so described has been scored on this task."""
    arrays = task.stage("trial", repr(description), lambda: {"errors": run().errors})
    return task.scores("development", arrays["errors"])


def trial(task: Task, layer: Any, **options: Any) -> Scores:
    """Fit a layer, train a recognizer on its output and score the development split, once."""
    return remembered(task, (layer, options), lambda: score(task, layer, **options))


def cells(scores: Scores, baseline: Scores) -> list[str]:
    """Word error rates on clean and on noisy speech, and the gain in noise with its interval."""
    return [
        f"{scores.clean:.1f}",
        f"{scores.wer():.1f}",
        "" if scores is baseline else str(gain(scores, baseline)),
    ]
