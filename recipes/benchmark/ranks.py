"""Exact and soft ranks on the standard batch, beside the other ways to get them."""

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import torch
from scipy.special import ndtri
from scipy.stats import rankdata
from sklearn.preprocessing import quantile_transform
from torch import Tensor

import torchheq
from recipes.benchmark.inputs import Job, in_torch, random_batch, unpadded, with_backward
from recipes.measure import median_seconds, print_table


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


def torchsort_job(features: Tensor, lengths: Tensor) -> Job:
    """torchsort takes no lengths, so it gets each utterance unpadded and already in its own layout."""
    import torchsort

    rows = [
        row[:length].T.contiguous().requires_grad_() for row, length in zip(features, lengths, strict=True)
    ]
    incoming = [torch.randn_like(row) for row in rows]
    return lambda: torch.autograd.grad([torchsort.soft_rank(row) for row in rows], rows, incoming)


def exact(device: str) -> None:
    features, lengths = random_batch(device=device)
    arrays, width = unpadded(features, lengths), features.shape[2]

    def forward(layer: Callable[[Tensor, Tensor], Tensor]) -> Job:
        return partial(layer, features, lengths)

    gaussian = forward(torchheq.GaussianHEQ())
    jobs: dict[str, Job] = {
        "masked CMVN in torch": forward(masked_cmvn),
        "`CMVN`": forward(torchheq.CMVN()),
        "`GaussianHEQ`": gaussian,
        "`TableHEQ`": forward(torchheq.TableHEQ(width).fit(arrays[:4]).to(device)),
        "`SigmoidHEQ`": forward(torchheq.SigmoidHEQ(width).fit(arrays[:4]).to(device)),
        "`GaussianHEQ`, plain torch": in_torch(gaussian),
        "torch, double `argsort` (ignores ties)": forward(double_argsort),
        "SciPy `rankdata`, per utterance": lambda: [
            ndtri((rankdata(x, axis=0) - 0.5) / len(x)) for x in arrays
        ],
        "scikit-learn, per utterance": lambda: [
            quantile_transform(x, n_quantiles=len(x), output_distribution="normal") for x in arrays
        ],
    }
    times = median_seconds(jobs, device)
    units = times["masked CMVN in torch"], times["`GaussianHEQ`"]
    print_table(
        ["Forward", "ms", "Time over masked CMVN's", "Time over `GaussianHEQ`'s"],
        [
            [name, f"{1e3 * time:.1f}", *(f"{time / unit:.2f}" for unit in units)]
            for name, time in times.items()
        ],
    )


def soft(device: str) -> None:
    features, lengths = random_batch(device=device)
    ours = with_backward(partial(torchheq.SoftRank(), lengths=lengths), features)
    jobs = {"`SoftRank`": ours, "`SoftRank`, plain torch": in_torch(ours)}
    if find_spec("torchsort"):
        jobs["torchsort `soft_rank`"] = torchsort_job(features, lengths)
    else:
        print("torchsort is not installed, so it is left out.\n")
    times = median_seconds(jobs, device)
    print_table(
        ["Forward and backward", "ms", "Time over `SoftRank`'s"],
        [[name, f"{1e3 * time:.1f}", f"{time / times['`SoftRank`']:.2f}"] for name, time in times.items()],
    )
