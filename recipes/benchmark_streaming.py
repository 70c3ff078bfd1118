"""Time a streamed chunk beside SciPy's ranks of one window: ``python -m recipes.benchmark_streaming``."""

from collections.abc import Callable
from functools import partial

import torch
from scipy.stats import rankdata

import torchheq
from recipes.measure import describe_machine, median_seconds, print_table

CHUNK = 10


def row(num_features: int, window: int) -> list[str]:
    """SciPy's time on one window, then each layer's on one chunk of a stream whose window is full."""
    features = torch.randn(window + CHUNK, num_features, generator=torch.Generator().manual_seed(0))
    past, chunk = features.split([window, CHUNK])
    cdf = torchheq.WindowRank(window, center=False)
    jobs: dict[str, Callable[[], object]] = {"SciPy": partial(rankdata, past.numpy(), axis=0)}
    for layer in (
        torchheq.GaussianHEQ(cdf=cdf),
        torchheq.SigmoidHEQ(num_features, cdf=cdf),
        torchheq.TableHEQ(num_features, cdf=cdf),
    ):
        _, state = layer.fit([past]).stream(past)
        jobs[type(layer).__name__] = partial(layer.stream, chunk, state)
    peer, *ours = median_seconds(jobs).values()
    cells = [f"{1e6 * time:.0f} ({peer / time:.1f}x)" for time in ours]
    return [str(num_features), str(window), f"{1e6 * peer:.0f}", *cells]


if __name__ == "__main__":
    print(f"Microseconds for {CHUNK} frames (times as fast as SciPy). {describe_machine()}\n")
    print_table(
        ["Features", "Window", "SciPy `rankdata`", "`GaussianHEQ`", "`SigmoidHEQ`", "`TableHEQ`"],
        [row(num_features, window) for num_features in (39, 80) for window in (60, 300)],
    )
