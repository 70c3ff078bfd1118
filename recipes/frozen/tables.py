"""The manual's tables and picture, from the stored results."""

import io
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from recipes.frozen import results
from recipes.frozen.results import METHODS, MODELS, STORED, Cell, Record
from recipes.frozen.speech import CONDITIONS
from recipes.joint_training.tables import error_reduction
from recipes.measure import print_table
from recipes.noisy_speech.scores import Gain

_SIMULATED = ("clean", "noise", "changing", "site", "loudspeaker")
CELLS = [
    Cell(*parts)
    for model, conditions, methods in [
        ("wav2vec2", (*_SIMULATED, "laptop", "commands"), METHODS),
        ("speaker", ("clean", "one-noise", "site", "loudspeaker"), ("none", "heq", "shift", "mean-variance")),
        ("whisper", _SIMULATED, ("none", "heq")),
        ("pocketsphinx", _SIMULATED, ("none", "heq")),
    ]
    for parts in product([model], conditions, methods)
]

_COLOURS = {"none": "#999999", "shift": "#E69F00", "gtcrn": "#009E73", "heq": "#0072B2"}


def blocks(stored: Path = STORED, split: str = "test") -> dict[str, str]:
    """A Markdown table for each model that has results, by the name that the manual gives it."""
    records = results.read(stored, split)
    return {
        f"frozen-{model}": _table(records, model)
        for model in MODELS
        if any(c.model == model for c in records)
    }


def reduction(ours: Record, theirs: Record) -> Gain:
    """The percentage of their errors that we remove, with a 95% interval from resampling the speakers."""
    if ours["total"] != theirs["total"]:
        raise ValueError("Two results are from different utterances. Score both with the same --every.")
    return error_reduction(np.array([ours["errors"]]), np.array([theirs["errors"]]))


def plot(path: Path, stored: Path = STORED) -> None:
    """wav2vec2's word errors in each condition, with 95% intervals."""
    records = results.read(stored, "test")
    conditions = [name for name in _SIMULATED if Cell("wav2vec2", name, "heq") in records]
    figure = Figure((7.5, 3.6), layout="constrained")
    axes, bars = figure.subplots(), {}
    for place, condition in enumerate(conditions):
        methods = [name for name in _COLOURS if Cell("wav2vec2", condition, name) in records]
        for index, method in enumerate(methods):
            record = records[Cell("wav2vec2", condition, method)]
            rate, (low, high) = results.rate(record), _interval(record)
            x = place + 0.22 * (index - (len(methods) - 1) / 2)
            bars[method] = axes.bar(x, rate, 0.2, color=_COLOURS[method], yerr=[[rate - low], [high - rate]])
            axes.annotate(
                f"{rate:.1f}", (x, high), (0, 2), textcoords="offset points", ha="center", fontsize=8
            )
    axes.set_xticks(range(len(conditions)), [CONDITIONS[name].replace(", ", ",\n") for name in conditions])
    axes.margins(y=0.1)
    axes.set_ylabel("Word errors (%)")
    axes.set_title("A frozen wav2vec2 on LibriSpeech, with 95% intervals over speakers", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="x", labelsize=9)
    shown = [name for name in _COLOURS if name in bars]
    labels = [{**METHODS, "heq": "WaveformHEQ"}[name] for name in shown]
    handles: list[Any] = [bars[name] for name in shown]
    figure.legend(handles, labels, frameon=False, loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


def _table(records: dict[Cell, Record], model: str) -> str:
    own = [cell for cell in records if cell.model == model]
    conditions = [name for name in CONDITIONS if any(cell.condition == name for cell in own)]
    methods = [name for name in METHODS if any(cell.method == name for cell in own)]

    def entry(cell: Cell) -> str:
        if cell not in records:
            return ""
        text, untreated = f"{results.rate(records[cell]):.1f}", records.get(cell._replace(method="none"))
        if cell.method == "none" or untreated is None or not any(untreated["errors"]):
            return text
        gain = reduction(records[cell], untreated)
        return (
            f"{text} / {gain.value:+.0f} ({gain.low:+.0f}, {gain.high:+.0f})"
            if np.isfinite(gain.low)
            else text
        )

    with redirect_stdout(io.StringIO()) as output:
        print_table(
            [MODELS[model], *(METHODS[name] for name in methods)],
            ([CONDITIONS[row], *(entry(Cell(model, row, name)) for name in methods)] for row in conditions),
        )
    return output.getvalue().strip()


def _interval(record: Record) -> np.ndarray:
    count = len(record["total"])
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), 10_000)
    return np.percentile(100 * (draws @ record["errors"]) / (draws @ record["total"]), [2.5, 97.5])
