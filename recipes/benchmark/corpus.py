"""Time ``torchheq apply`` from archive to archive, beside a SciPy script and beside plain copying.

    python -m recipes.benchmark.corpus [--hours 10] [--device cpu] [--folder DIR]

Ten hours need 2.5 GB of disk. The peak memory is read from Linux's ``/proc``.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import click
import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

import torchheq
from recipes.measure import describe_machine, in_new_process, peak_bytes, print_table, seconds
from torchheq import corpus
from torchheq.corpus.formats.kaldi_object import encode_matrix

NUM_FEATURES = 80
FRAMES_PER_HOUR = 360_000
TURNS = 3
MANY = 200_000


def write_archive(path: Path, utterances: Iterable[tuple[str, np.ndarray]], *, sync: bool = True) -> None:
    """Write with the encoder of ``apply``. Like it, wait for the disk unless told not to."""
    with open(path, "wb") as file:
        for key, values in utterances:
            file.writelines([f"{key} ".encode(), *encode_matrix(values, ())])
        file.flush()
        if sync:
            os.fsync(file.fileno())


def synthesize(hours: float) -> Iterator[tuple[str, np.ndarray]]:
    """Utterances of 2 to 16 s, cut at random from one stretch of skewed noise."""
    random = np.random.default_rng(0)
    frames = random.gamma(2, size=(100_000, NUM_FEATURES)).astype(np.float32)
    total = 0
    while total < hours * FRAMES_PER_HOUR:
        length, start = random.integers(200, 1600), random.integers(len(frames) - 1600)
        yield f"utterance-{total:010d}", frames[start : start + length]
        total += int(length)


def script(
    transform: Callable[[np.ndarray], np.ndarray], source: Path, output: Path, sync: bool = True
) -> None:
    """What a user would write: read, transform and write one utterance at a time."""
    write_archive(output, ((u.key, transform(u.values)) for u in corpus.read(source)), sync=sync)


def scipy_heq(values: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(values, axis=0) - 0.5) / len(values)).astype(np.float32)


def ours(device: str, source: Path, output: Path) -> None:
    corpus.apply(torchheq.GaussianHEQ(), source, output, device=device, progress=False)


def peak_memory(device: str, source: Path, output: Path) -> int:
    return peak_bytes(partial(ours, device, source, output))[0]


def cost_of_an_utterance(tiny: Path, many: Path, output: Path) -> tuple[float, float]:
    """The seconds and bytes that an utterance of one value takes, for its place in the index and journal."""
    ours("cpu", tiny, output)
    output.unlink()
    start = time.perf_counter()
    _, added = peak_bytes(partial(ours, "cpu", many, output))
    return (time.perf_counter() - start) / MANY, added / MANY


def start_up(device: str, source: Path, output: Path) -> float:
    """The whole command on one utterance: imports, and loading the compiled kernels."""
    command = [sys.executable, "-m", "torchheq", "apply", "--method", "gaussian", "--device", device]
    return seconds(partial(subprocess.run, [*command, source, output], check=True, capture_output=True))


@click.command(help=__doc__)
@click.option("--hours", type=click.FloatRange(0, min_open=True), default=10.0, show_default=True)
@click.option("--device", default="cpu", show_default=True)
@click.option("--folder", type=click.Path(exists=True, file_okay=False), help="A folder on the disk to test.")
def main(hours: float, device: str, folder: str | None) -> None:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        large, small, tiny, output = (
            Path(scratch, f"{name}.ark") for name in ("large", "small", "tiny", "out")
        )
        for path, duration in (large, hours), (small, hours / 10), (tiny, 1e-9):
            write_archive(path, synthesize(duration))

        def fresh(job: Callable[[], float]) -> float:
            result = job()
            output.unlink()
            return result

        jobs: dict[str, Callable[[Path, Path], None]] = {
            "`torchheq apply --method gaussian`": partial(ours, device),
            "SciPy, one utterance at a time": partial(script, scipy_heq),
            "Only reading and writing": partial(script, np.asarray),
            "The same, without waiting for the disk": partial(script, np.asarray, sync=False),
        }
        results = []
        for job in jobs.values():  # this warms up too
            job(tiny, output)
            results.append(next(iter(corpus.read(output))).values)
            output.unlink()
        np.testing.assert_allclose(results[0], results[1], atol=1e-5)

        times: dict[str, list[tuple[float, float]]] = {name: [] for name in jobs}
        for turn in range(TURNS):
            for name, job in jobs.items():
                if turn == 0 or "SciPy" not in name:
                    start = time.process_time()
                    wall = fresh(partial(seconds, partial(job, large, output)))
                    times[name].append((wall, time.process_time() - start))
        starting = statistics.median(fresh(partial(start_up, device, tiny, output)) for _ in range(TURNS))
        peaks = [fresh(partial(in_new_process, peak_memory, device, path, output)) for path in (small, large)]
        write_archive(small, ((f"utterance-{n:010d}", np.ones((1, 1), np.float32)) for n in range(MANY)))
        overhead, kept = in_new_process(cost_of_an_utterance, tiny, small, output)
        size = large.stat().st_size

    print(f"{hours:g} hours of {NUM_FEATURES} features ({size / 1e9:.2f} GB). {describe_machine(device)}.\n")
    medians = [statistics.median_low(pairs) for pairs in times.values()]
    print_table(
        ["Job", "Seconds", "CPU seconds"],
        [
            *([name, f"{wall:.2f}", f"{cpu:.2f}"] for name, (wall, cpu) in zip(jobs, medians, strict=True)),
            ["Start-up of the command, not counted above", f"{starting:.2f}", ""],
        ],
    )
    own, scipy, copy, unsynced = (wall for wall, _ in medians)
    growth = f"{peaks[0] / 1e6:.0f} MB to {peaks[1] / 1e6:.0f} MB, {peaks[1] / peaks[0] - 1:+.0%}"
    print_table(
        ["Measure", "Result"],
        [
            ["Beside SciPy", f"{scipy / own:.1f} times as fast"],
            ["Beside only reading and writing", f"{own / copy:.1f} times as long"],
            ["Beside that without waiting for the disk", f"{own / unsynced:.1f} times as long"],
            [f"Peak memory, from {hours / 10:g} to {hours:g} hours", growth],
            ["Each utterance, whatever its length", f"{1e6 * overhead:.0f} µs and {kept / 1e3:.1f} kB"],
        ],
    )


if __name__ == "__main__":
    main()
