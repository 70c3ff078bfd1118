"""Small inputs, where the fixed cost of a call counts, beside SciPy's ranks alone."""

from functools import partial

import torch
from scipy.stats import rankdata

import torchheq
from recipes.benchmark.inputs import Job
from recipes.measure import median_seconds, print_table

FRAMES = 300
CHUNK = 10
WIDTHS = 39, 80
COLUMNS = ["SciPy `rankdata`", "`GaussianHEQ`", "`SigmoidHEQ`", "`TableHEQ`"]


def _cells(width: int, frames: int, device: str, *, stream: bool) -> list[str]:
    """SciPy's time on some frames. Then each layer's on those, or on the next chunk with those in its window."""
    features = torch.randn(frames + CHUNK, width, generator=torch.Generator().manual_seed(0))
    past, chunk = features.to(device).split([frames, CHUNK])
    cdf = torchheq.WindowRank(frames, center=False) if stream else None
    jobs: dict[str, Job] = {"SciPy": partial(rankdata, past.cpu().numpy(), axis=0)}
    for layer in (
        torchheq.GaussianHEQ(cdf=cdf),
        torchheq.SigmoidHEQ(width, cdf=cdf),
        torchheq.TableHEQ(width, cdf=cdf),
    ):
        layer.to(device).fit([past])
        job = partial(layer.stream, chunk, layer.stream(past)[1]) if stream else partial(layer, past)
        jobs[type(layer).__name__] = job
    peer, *ours = median_seconds(jobs, device).values()
    return [
        str(width),
        str(frames),
        f"{1e6 * peer:.0f}",
        *(f"{1e6 * time:.0f} ({peer / time:.1f}x)" for time in ours),
    ]


def utterance(device: str) -> None:
    print("Microseconds for one utterance, and how many times as fast as SciPy.\n")
    print_table(
        ["Features", "Frames", *COLUMNS], [_cells(width, FRAMES, device, stream=False) for width in WIDTHS]
    )


def streaming(device: str) -> None:
    print(f"Microseconds for a chunk of {CHUNK} frames, and how many times as fast as SciPy on one window.\n")
    rows = [_cells(width, window, device, stream=True) for width in WIDTHS for window in (60, 300)]
    print_table(["Features", "Window", *COLUMNS], rows)
