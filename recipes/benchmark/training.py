"""What a backward pass costs on the standard batch, with the gradients of the input and of every parameter."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torchheq as heq
from recipes.benchmark.inputs import STANDARD, Job, Size, random_batch, speech_batch, unpadded, with_backward
from recipes.measure import in_new_process, median_seconds, peak_bytes, print_table, return_freed_memory

_WIDTH = 80

TRAINABLE: dict[str, Callable[[], nn.Module]] = {
    "`SoftRank`": heq.SoftRank,
    "`LearnableHEQ`": lambda: heq.LearnableHEQ(_WIDTH),
    **{
        f"`{cls.__name__}`, trainable, with `SoftRank`": partial(
            cls, _WIDTH, cdf=heq.SoftRank(), trainable=True
        )
        for cls in (heq.SigmoidHEQ, heq.PolynomialHEQ, heq.TableHEQ)
    },
}


def _step(layer: nn.Module, values: Tensor, lengths: Tensor) -> Job:
    return with_backward(partial(layer, lengths=lengths), values, list(layer.parameters()))


def _memory(device: str) -> list[float]:
    def job(name: str, size: Size) -> Job:
        return _step(TRAINABLE[name]().to(device), *random_batch(size, device))

    added = []
    for name in TRAINABLE:
        job(name, (2, 50))()  # Loads the compiled loops.
        run = job(name, STANDARD)
        run()  # Makes the incoming gradient, which is not the layer's.
        return_freed_memory()
        added.append(peak_bytes(run, device)[1] / random_batch()[0].nbytes)
    return added


def references(device: str) -> None:
    batch = random_batch(device=device)
    times = median_seconds(
        {name: _step(build().to(device), *batch) for name, build in TRAINABLE.items()}, device
    )
    print_table(
        ["Forward and backward", "ms", "Time over `SoftRank`'s", "Peak memory added, in inputs"],
        [
            [name, f"{1e3 * time:.1f}", f"{time / times['`SoftRank`']:.2f}", f"{memory:.1f}"]
            for (name, time), memory in zip(times.items(), in_new_process(_memory, device), strict=True)
        ],
    )


def backward_passes(device: str) -> None:
    batch = random_batch(device=device)
    clean = unpadded(*batch)[:4]
    soft = heq.SigmoidHEQ(_WIDTH, cdf=heq.SoftRank(), trainable=True)
    cases: dict[str, tuple[nn.Module, tuple[Tensor, Tensor]]] = {
        "`MLAdaptedHEQ`": (heq.MLAdaptedHEQ(heq.SigmoidHEQ(_WIDTH)).fit(clean), batch),
        "`MLAdaptedHEQ`, trainable, with `SoftRank`": (heq.MLAdaptedHEQ(soft).fit(clean), batch),
        "`WindowRank`": (heq.WindowRank(), batch),
        "`MMSELSA`, 8 kHz": (heq.MMSELSA(8000), speech_batch(STANDARD, 10)),
    }
    rows = []
    for name, (layer, (values, lengths)) in cases.items():
        inputs = values.to(device), lengths.to(device)
        jobs: dict[str, Job] = {
            "forward": partial(torch.no_grad()(layer.to(device).forward), *inputs),
            "both": _step(layer, *inputs),
        }
        forward, both = median_seconds(jobs, device).values()
        rows.append([name, f"{1e3 * forward:.1f}", f"{1e3 * both:.1f}", f"{both / forward:.1f}"])
    print_table(["Layer", "Forward, ms", "With backward, ms", "Time over the forward's"], rows)
