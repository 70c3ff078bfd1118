"""Time ``torchheq apply`` on whole corpora: from FLAC beside lhotse, and from archive to archive beside SciPy.

    python -m recipes.benchmark.corpus [audio|archive] [--hours H] [--device cpu] [--folder DIR]

The audio part needs lhotse. Ten hours of archives need 2.5 GB of disk, and Linux's ``/proc`` for the peak memory.
"""

import os
import shutil
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import click
import numpy as np
import soundfile
import torch
from scipy.special import ndtri
from scipy.stats import rankdata

import torchheq
from recipes.benchmark.inputs import speech_batch
from recipes.measure import describe_machine, in_new_process, peak_bytes, print_table, seconds
from torchheq import corpus

NUM_FEATURES = 80
FRAMES_PER_HOUR = 360_000
SAMPLE_RATE = 16000
TURNS = 5
MANY = 50_000


def write_archive(path: Path, utterances: Iterable[tuple[str, np.ndarray]], *, sync: bool = True) -> None:
    """Write Kaldi's float32 matrices. Like ``apply``, wait for the disk unless told not to."""
    with open(path, "wb") as file:
        for key, values in utterances:
            file.write(f"{key} \0BFM ".encode() + struct.pack("<bibi", 4, len(values), 4, values.shape[1]))
            file.write(np.ascontiguousarray(values, "<f4").data)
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


def write_flac(folder: Path, hours: float) -> list[Path]:
    """Utterances of 2 to 16 s of synthetic speech in noise, at 16 kHz."""
    random = np.random.default_rng(0)
    recording = speech_batch((1, 14_000), 30, rate=SAMPLE_RATE)[0][0].clamp(-1, 1).numpy()
    folder.mkdir()
    paths: list[Path] = []
    total = 0
    while total < hours * 3600 * SAMPLE_RATE:
        length = int(random.integers(2 * SAMPLE_RATE, 16 * SAMPLE_RATE))
        start = random.integers(len(recording) - length)
        paths.append(folder / f"{len(paths):06d}.flac")
        soundfile.write(paths[-1], recording[start : start + length], SAMPLE_RATE)
        total += length
    return paths


def decode(path: Path) -> torch.Tensor:
    return torch.from_numpy(soundfile.read(path, dtype="float32")[0])


def time_audio(hours: float, device: str, folder: str | None) -> None:
    import lhotse

    extractor = torchheq.LogMel(SAMPLE_RATE, num_mels=NUM_FEATURES, style="kaldi")
    front, threads = torchheq.FrontEnd(extractor, torchheq.GaussianHEQ()), torch.get_num_threads()
    processes = ProcessPoolExecutor(threads, get_context("spawn"), torch.set_num_threads, (1,))
    with tempfile.TemporaryDirectory(dir=folder) as scratch, processes:
        paths, output = write_flac(Path(scratch, "audio"), hours), Path(scratch, "out")
        waveforms = list(map(decode, paths))
        cuts = lhotse.CutSet.from_cuts(lhotse.Recording.from_file(path).to_cut() for path in paths)

        def apply(count: int) -> None:
            source = paths[0].parent if count > 1 else paths[0]
            corpus.apply(front, source, output / "feats.ark", device=device, progress=False)

        def decode_all(workers: int, count: int) -> None:
            with ThreadPoolExecutor(workers) as pool:
                sum(pool.map(lambda path: len(decode(path)), paths[:count]))

        def extract(count: int) -> None:
            for waveform in waveforms[:count]:
                extractor(waveform)

        def store(workers: int, count: int) -> None:
            torch.set_num_threads(threads // workers)
            cuts.subset(first=max(count, workers)).compute_and_store_features(
                lhotse.Fbank(),
                output,
                workers,
                executor=processes if workers > 1 else None,
                storage_type=lhotse.NumpyFilesWriter,
                progress_bar=False,
            )

        jobs: dict[str, Callable[[int], None]] = {
            "`torchheq apply`: decode, 80 log-mels, Gaussian HEQ, write": apply,
            "Decoding alone, with soundfile": partial(decode_all, 1),
            f"The same on {threads} threads": partial(decode_all, threads),
            "Extraction alone, from memory": extract,
            "lhotse's `compute_and_store_features`, which equalizes nothing": partial(store, 1),
            f"The same on {threads} processes that are already running": partial(store, threads),
        }
        times: dict[str, list[float]] = {name: [] for name in jobs}
        for turn in range(TURNS + 1):  # The first only warms up.
            for name, job in jobs.items():
                output.mkdir()
                torch.set_num_threads(threads)
                elapsed = seconds(partial(job, len(paths) if turn else 1))
                times[name] += [elapsed] if turn else []
                shutil.rmtree(output)

    torch.set_num_threads(threads)
    print(
        f"{hours:g} h of FLAC in {len(paths)} files, lhotse {lhotse.__version__}. {describe_machine(device)}.\n"
    )
    medians = {name: statistics.median(values) for name, values in times.items()}
    print_table(["Job", "Seconds"], ([name, f"{median:.2f}"] for name, median in medians.items()))
    own, decoding, shared, extraction, *peers = medians.values()
    print_table(
        ["Measure", "Result"],
        [
            [
                "Beside decoding alone plus extraction alone",
                f"{own / (decoding + extraction):.2f} times as long",
            ],
            [
                f"Beside that with decoding on {threads} threads",
                f"{own / (shared + extraction):.2f} times as long",
            ],
            ["Beside the faster of lhotse's two", f"{min(peers) / own:.2f} times as fast"],
        ],
    )


def time_archives(hours: float, device: str, folder: str | None) -> None:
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
            "SciPy, one utterance at a time: ten times its time for a tenth": partial(script, scipy_heq),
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
                    source, scale = (small, 10) if "SciPy" in name else (large, 1)
                    start = time.process_time()
                    wall = fresh(partial(seconds, partial(job, source, output)))
                    times[name].append((scale * wall, scale * (time.process_time() - start)))
        starting = fresh(partial(start_up, device, tiny, output))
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
    applied, _, copied, _ = times.values()
    ratios = [a[0] / b[0] for a, b in zip(applied, copied, strict=True)]
    growth = f"{peaks[0] / 1e6:.0f} MB to {peaks[1] / 1e6:.0f} MB, {peaks[1] / peaks[0] - 1:+.0%}"
    print_table(
        ["Measure", "Result"],
        [
            ["Beside SciPy", f"{scipy / own:.1f} times as fast"],
            [
                "Beside only reading and writing",
                f"{own / copy:.2f} times as long; {min(ratios):.2f} to {max(ratios):.2f} by turn",
            ],
            ["Beside that without waiting for the disk", f"{own / unsynced:.1f} times as long"],
            [f"Peak memory, from {hours / 10:g} to {hours:g} hours", growth],
            ["Each utterance, whatever its length", f"{1e6 * overhead:.0f} µs and {kept / 1e3:.1f} kB"],
        ],
    )


@click.command(help=__doc__)
@click.argument("part", type=click.Choice(["audio", "archive"]), required=False)
@click.option("--hours", type=click.FloatRange(0.01), help="[default: 1 of audio, 10 of archives]")
@click.option("--device", default="cpu", show_default=True)
@click.option("--folder", type=click.Path(exists=True, file_okay=False), help="A folder on the disk to test.")
def main(part: str | None, hours: float | None, device: str, folder: str | None) -> None:
    if part != "archive":
        time_audio(hours or 1, device, folder)
    if part != "audio":
        time_archives(hours or 10, device, folder)


if __name__ == "__main__":
    main()
