"""The demo's picture: one feature, clean and noisy, under each method."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchheq._files import atomic_write
from torchheq.cli.demo.experiment import Result

_SNR = 10
_FRAMES_PER_SECOND = 100
_CLEAN, _NOISY = "#1f5fa8", "#e07b00"


def draw(results: list[Result], source: str, path: Path) -> None:
    """Save a column for each method: c0 through the first clip, over its histogram in all held-out clips."""
    figure = Figure(figsize=(13, 5.5), layout="constrained")
    figure.suptitle(f"The first cepstral coefficient, c0, of {source}: clean, and in pink noise at {_SNR} dB")
    axes = figure.subplots(2, len(results))
    for result, track, histogram in zip(results, *axes, strict=True):
        clean, noisy = result.clean[:, 0].numpy(), result.noisy[_SNR][:, 0].numpy()
        bins = np.histogram_bin_edges(np.concatenate([clean, noisy]), 40)
        frames = np.arange(int(result.lengths[0]))
        for values, label, color in ((clean, "clean", _CLEAN), (noisy, "noisy", _NOISY)):
            track.plot(frames / _FRAMES_PER_SECOND, values[frames], color=color, linewidth=1.2, label=label)
        histogram.hist(clean, bins, color=_CLEAN, alpha=0.45)
        histogram.hist(noisy, bins, color=_NOISY, histtype="step", linewidth=1.8)
        scores = f"confusion {result.confusion[_SNR]:.3f}, distance {result.distance[_SNR]:.3f}"
        track.set(title=f"{result.method}\n{scores}", xlabel="seconds")
        histogram.set(xlabel="c0", yticks=[])
    axes[0, 0].set_ylabel("c0 in one clip")
    axes[1, 0].set_ylabel("frames of all held-out clips")
    axes[1, 0].legend(*axes[0, 0].get_legend_handles_labels(), frameon=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)
