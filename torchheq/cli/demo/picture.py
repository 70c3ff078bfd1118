"""The demo's picture: the errors above, and below them what happens to one feature's histogram."""

from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchheq.cli.demo.experiment import CLEAN, MICROPHONE, NOISY, Result, Results
from torchheq.cli.demo.methods import BASELINE, PRETRAINED, UNTREATED
from torchheq.cli.demo.scoring import percent
from torchheq.files.atomic import atomic_write

_SHOWN = "5 dB"
_BLUE, _ORANGE, _GREY = "#1f5fa8", "#e07b00", "#8a8a8a"
_OTHER_COLORS = _BLUE, "#2a9d8f", "#b5179e", "#d62828", "#8c564b"
_FIXED_STYLES = {UNTREATED: (_GREY, ":"), BASELINE: ("black", "--"), PRETRAINED: (_GREY, "-.")}


def draw(results: Results, source: str, measure: str, path: Path) -> None:
    """Save the picture as PNG. Its left side is about noise, and its right side about the microphone."""
    figure = Figure(figsize=(14, 6.6), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[7, 4], wspace=0.04)[0]
    left.suptitle(f"Noise, with a recognizer trained for each method on clean {source}", weight="bold")
    right.suptitle("A poor microphone, with the recognizer frozen", weight="bold")

    names = list(results.retrained)[:3]  # The baselines, and the first method after them.
    axes = left.subplot_mosaic([["errors"] * 3, ["0", "1", "2"]], height_ratios=[2, 1])
    _draw_curves(axes["errors"], results.retrained, measure)
    for place, name in enumerate(names):
        values = results.retrained[name].first_feature
        _draw_histograms(axes[str(place)], name, values[CLEAN], values[_SHOWN], f"at {_SHOWN}", place == 0)

    names = list(results.frozen)
    axes = right.subplot_mosaic([["errors"] * 2, ["0", "1"]], height_ratios=[2, 1])
    errors = [percent(result.tallies[MICROPHONE]) for result in results.frozen.values()]
    bars = axes["errors"].bar([fill(name, 10) for name in names], errors, color=_GREY)
    bars[-1].set_color(_BLUE)
    axes["errors"].bar_label(bars, fmt="%.1f")
    axes["errors"].set_ylabel(f"{measure}, %")
    clean = results.retrained[UNTREATED].first_feature[CLEAN]
    for place, name in enumerate([names[0], names[-1]]):
        heard = results.frozen[name].first_feature[MICROPHONE]
        _draw_histograms(axes[str(place)], name, clean, heard, "poor mic", place == 0)

    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100)


def _draw_curves(axis: Axes, results: dict[str, Result], measure: str) -> None:
    conditions, others = [CLEAN, *NOISY], [name for name in results if name not in _FIXED_STYLES]
    highest = 1.0
    for name, result in results.items():
        color, line = _FIXED_STYLES.get(name) or (_OTHER_COLORS[others.index(name) % len(_OTHER_COLORS)], "-")
        errors = [percent(result.tallies[condition]) for condition in conditions]
        label = fill(f"{name}: {percent(result.in_noise):.1f}", 30)
        axis.plot(conditions, errors, line, color=color, marker="o", markersize=4, label=label)
        highest = max(highest, *(errors[:1] if name == UNTREATED else errors))
    # Untreated speech may leave the picture, so that the differences between the methods can be seen.
    axis.set(xlabel="Signal-to-noise ratio", ylabel=f"{measure}, %", ylim=(0, 1.1 * highest))
    axis.legend(
        title="Mean in noise", loc="upper left", bbox_to_anchor=(1, 1), alignment="left", frameon=False
    )


def _draw_histograms(
    axis: Axes, title: str, clean: np.ndarray, distorted: np.ndarray, label: str, has_legend: bool
) -> None:
    edges = np.histogram_bin_edges(np.concatenate([clean, distorted]), 40).tolist()
    axis.hist(clean, edges, color=_BLUE, alpha=0.45, label="clean")
    axis.hist(distorted, edges, color=_ORANGE, histtype="step", linewidth=1.8, label=label)
    axis.set(title=title, xlabel="First cepstral coefficient", yticks=[])
    axis.margins(y=0.45)  # The legend stands above the histograms.
    if has_legend:
        axis.set_ylabel("Frames")
        axis.legend(frameon=False, loc="upper center", ncols=2, handlelength=1, columnspacing=1)
