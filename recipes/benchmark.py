"""Time the layers beside their peers, and measure how time and memory grow. Prints Markdown tables.

    python -m recipes.benchmark [--device cuda] [--only speed|layers|growth|fit]

The standard batch is 32 utterances of 500 to 1000 frames and 80 float32 features. torchsort is optional:
with nvcc off the PATH, ``pip install --no-build-isolation torchsort``.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor

import torchheq
from recipes.measure import describe_machine, in_new_process, median_seconds, peak_bytes, print_table

Job = Callable[[], object]
WIDTH = 80
SIZES = {"standard batch": (32, 1000), "ten times the frames": (32, 10_000), "one hour": (1, 360_000)}


def make_batch(batch: int, time: int, device: str, width: int = WIDTH) -> tuple[Tensor, Tensor]:
    """Random features in which a twentieth of the frames are tied at a floor, as silence would be."""
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(time // 2, time + 1, (batch,), generator=generator)
    lengths[0] = time
    features = torch.randn(batch, time, width, generator=generator).clamp_(min=-1.645)
    return features.to(device), lengths.to(device)


def masked_cmvn(features: Tensor, lengths: Tensor) -> Tensor:
    mask = (torch.arange(features.shape[1], device=features.device) < lengths[:, None])[..., None].float()
    count = lengths[:, None, None]
    deviations = (features - mask.mT @ features / count).mul_(mask)
    return deviations.mul_((deviations.square().sum(1, keepdim=True) / count + 1e-10).rsqrt())


def double_argsort(features: Tensor, lengths: Tensor) -> Tensor:
    """Gaussian HEQ as it is usually written in torch, with time on the fast axis. It breaks ties at random."""
    padding = (torch.arange(features.shape[1], device=features.device) >= lengths[:, None])[:, None]
    ranks = features.mT.masked_fill(padding, torch.inf).contiguous().argsort().argsort()
    levels = (ranks + 0.5) / lengths[:, None, None]
    return ((2 * levels - 1).clamp_(max=1).erfinv_() * math.sqrt(2)).masked_fill_(padding, 0).mT


def with_backward(layer: Callable[[Tensor, Tensor], Tensor], features: Tensor, lengths: Tensor) -> Job:
    leaf, incoming = features.detach().requires_grad_(), torch.randn_like(features)
    return lambda: torch.autograd.grad(layer(leaf, lengths), leaf, incoming)


def torchsort_job(features: Tensor, lengths: Tensor) -> Job:
    """torchsort takes no lengths, so it gets each utterance unpadded and already in its own layout."""
    import torchsort

    rows = [
        row[:length].T.contiguous().requires_grad_() for row, length in zip(features, lengths, strict=True)
    ]
    incoming = [torch.randn_like(row) for row in rows]
    return lambda: torch.autograd.grad([torchsort.soft_rank(row) for row in rows], rows, incoming)


def speed(device: str) -> None:
    from scipy.special import ndtri
    from scipy.stats import rankdata
    from sklearn.preprocessing import quantile_transform

    features, lengths = make_batch(*SIZES["standard batch"], device)
    arrays = [row[:length].cpu().numpy() for row, length in zip(features, lengths, strict=True)]

    def forward(layer: Callable[[Tensor, Tensor], Tensor]) -> Job:
        return lambda: layer(features, lengths)

    def portable(job: Job) -> Job:
        def run() -> object:
            with torchheq.functional.portable_path() if device == "cpu" else nullcontext():
                return job()

        return run

    gaussian, soft = forward(torchheq.GaussianHEQ()), with_backward(torchheq.SoftRank(), features, lengths)
    exact: dict[str, Job] = {
        "`GaussianHEQ`": gaussian,
        "`GaussianHEQ`, portable path": portable(gaussian),
        "torch, double `argsort` (ignores ties)": forward(double_argsort),
        "SciPy `rankdata`, per utterance": lambda: [
            ndtri((rankdata(x, axis=0) - 0.5) / len(x)) for x in arrays
        ],
        "scikit-learn, per utterance": lambda: [
            quantile_transform(x, n_quantiles=len(x), output_distribution="normal") for x in arrays
        ],
        "masked CMVN in torch": forward(masked_cmvn),
        "`CMVN`": forward(torchheq.CMVN()),
    }
    smooth: dict[str, Job] = {"`SoftRank`": soft, "`SoftRank`, portable path": portable(soft)}
    if find_spec("torchsort"):
        smooth["torchsort `soft_rank`"] = torchsort_job(features, lengths)
    else:
        print("torchsort is not installed, so it is left out.\n")
    for title, jobs in [("Forward", exact), ("Forward and backward", smooth)]:
        times = median_seconds(jobs, device)
        ours = next(iter(times))
        rows = [[name, f"{1e3 * time:.1f}", f"{time / times[ours]:.2f}"] for name, time in times.items()]
        print_table([title, "ms", f"Time over {ours}'s"], rows)


def layers(device: str) -> None:
    """Each layer's forward pass on 39 features, or on the 13 static ones where it is meant for those."""
    heq = torchheq
    whole = [
        *(heq.CMVN(), heq.GaussianHEQ(), heq.TableHEQ(39), heq.PolynomialHEQ(39), heq.SigmoidHEQ(39)),
        *(heq.LearnableHEQ(39), heq.MLAdaptedHEQ(heq.SigmoidHEQ(39)), heq.AttributeHEQ(39)),
        *(heq.MLAdaptedHEQ(heq.AttributeHEQ(39)), heq.ClassHEQ(39), heq.SubbandHEQ(39), heq.HLDA(39)),
        *(heq.ARMA(), heq.GaussianHEQ(cdf=heq.WindowRank(300))),
    ]
    statics = [heq.QuantileHEQ(13), heq.SpatioTemporalHEQ(13), heq.StereoHEQ(13), heq.SPLICE(13), heq.VTS(13)]
    jobs: dict[str, Job] = {}
    for width, group in (39, whole), (13, statics):
        features, lengths = make_batch(*SIZES["standard batch"], device, width)
        jobs.setdefault("masked CMVN in torch", partial(masked_cmvn, features, lengths))
        data = list(features[:4])
        for layer in group:
            extras: dict[str, Any] = {}
            if isinstance(layer, heq.StereoHEQ | heq.SPLICE):
                extras["clean"] = data
            elif isinstance(layer, heq.HLDA):
                extras["labels"] = [item.argmax(1) for item in data]
            name = f"`{type(layer).__name__}`"
            if isinstance(layer, heq.MLAdaptedHEQ):
                name += f" of `{type(layer.base).__name__}`"
            elif isinstance(getattr(layer, "cdf", None), heq.WindowRank):
                name += " with `WindowRank(300)`"
            layer.to(device).requires_grad_(False).fit(data, **extras)
            jobs[name + (", 13 features" if group is statics else "")] = partial(layer, features, lengths)
    times, hours = median_seconds(jobs, device), int(lengths.sum()) / 360_000
    peer = times["masked CMVN in torch"]
    rows = [[name, f"{time / hours:.2f}", f"{time / peer:.1f}"] for name, time in times.items()]
    print_table(["Layer", "Seconds for an hour of speech", "Time over masked CMVN's"], rows)


def measure_size(name: str, size: str, device: str) -> tuple[float, float, float]:
    """Return the seconds taken, the sum of T log T, and the peak memory added over the input's size."""

    def job(features: Tensor, lengths: Tensor) -> Job:
        if name == "SoftRank":
            return with_backward(torchheq.SoftRank(), features, lengths)
        return lambda: torchheq.GaussianHEQ()(features, lengths)

    job(*make_batch(2, 50, device))()  # Loads the compiled loops.
    features, lengths = make_batch(*SIZES[size], device)
    run = job(features, lengths)
    _, added = peak_bytes(run, device)
    return (
        median_seconds({name: run}, device)[name],
        float((lengths * lengths.log()).sum()),
        added / features.nbytes,
    )


def growth(device: str) -> None:
    rows = []
    for name, title in [("GaussianHEQ", "`GaussianHEQ`"), ("SoftRank", "`SoftRank` and backward")]:
        results = [in_new_process(measure_size, name, size, device) for size in SIZES]
        for size, (time, work, memory) in zip(SIZES, results, strict=True):
            ratios = time / results[0][0], work / results[0][1], memory
            rows.append([title, size, f"{1e3 * time:.0f}", *(f"{ratio:.1f}" for ratio in ratios)])
    print_table(["Job", "Input", "ms", "Time grew", "T log T grew", "Peak memory added, in inputs"], rows)


class RandomCorpus:
    """Utterances of 10 s with 39 features, made as they are read."""

    def __init__(self, size: int) -> None:
        self.size = size

    def __iter__(self) -> Iterator[np.ndarray]:
        generator = np.random.default_rng(0)
        return (generator.standard_normal((1000, 39), np.float32) for _ in range(self.size))


def measure_fit(name: str, size: int, device: str) -> int:
    base = torchheq.TableHEQ(39) if name == "TableHEQ" else torchheq.SigmoidHEQ(39)
    layer = torchheq.MLAdaptedHEQ(base) if name == "MLAdaptedHEQ" else base  # type: ignore[arg-type]
    return peak_bytes(lambda: layer.to(device).fit(RandomCorpus(size)), device)[0]


def fit(device: str) -> None:
    rows = []
    for name in "TableHEQ", "SigmoidHEQ", "MLAdaptedHEQ":
        small, large = (in_new_process(measure_fit, name, size, device) for size in (180, 1800))
        rows.append([f"`{name}`", f"{small / 1e6:.0f}", f"{large / 1e6:.0f}", f"{large / small - 1:+.1%}"])
    print_table(["`fit`", "Peak MB, 30 minutes", "Peak MB, 5 hours", "Growth"], rows)


PARTS = {"speed": speed, "layers": layers, "growth": growth, "fit": fit}


@click.command(help=__doc__)
@click.option("--device", default="cpu", show_default=True)
@click.option("--only", type=click.Choice(list(PARTS)), help="Run one part.")
def main(device: str, only: str | None) -> None:
    print(describe_machine(device), end="\n\n")
    for name in [only] if only else PARTS:
        PARTS[name](device)


if __name__ == "__main__":
    main()
