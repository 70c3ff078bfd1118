"""Clocks, memory gauges and tables for the benchmarks."""

import ctypes
import multiprocessing
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

_SPINNING = 0.12  # Seconds for which one library's idle threads may spin, and so slow the next one's job.


def describe_machine(device: str = "cpu") -> str:
    """Name the hardware, the number of threads and the version of torch."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.processor()
    accelerator = f"{torch.cuda.get_device_name(device)} with " if device.startswith("cuda") else ""
    return (
        f"{accelerator}{processor}, {torch.get_num_threads()} threads, torch {torch.__version__}, on {device}"
    )


def seconds(job: Callable[[], object], device: str = "cpu") -> float:
    """Time one call, waiting for the device."""
    start = time.perf_counter()
    job()
    if device != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def median_seconds(
    jobs: Mapping[str, Callable[[], object]], device: str = "cpu", *, turn: float = 0.4
) -> dict[str, float]:
    """Time the jobs in three turns each, so that a busy moment hurts all alike.

    A turn lasts about ``turn`` seconds. Its first call only warms up, unless it is not the job's first and
    fills the turn.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for index in range(3):
        for name, job in jobs.items():
            time.sleep(_SPINNING)
            first = seconds(job, device)
            if index and first > turn:
                times[name].append(first)
            else:
                times[name] += [seconds(job, device) for _ in range(max(1, min(30, int(turn / first))))]
    return {name: statistics.median(values) for name, values in times.items()}


def return_freed_memory() -> None:
    """Make glibc give freed memory back, now and for the rest of the process, so that reusing it shows in a peak."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(-3, 1 << 15)  # M_MMAP_THRESHOLD
        libc.malloc_trim(0)


def peak_bytes(job: Callable[[], object], device: str = "cpu") -> tuple[int, int]:
    """Return the peak memory during a job and how much of it the job added. On the CPU this needs Linux."""
    if device != "cpu":
        torch.accelerator.reset_peak_memory_stats(device)
        before = torch.accelerator.memory_allocated(device)
        job()
        peak = torch.accelerator.max_memory_allocated(device)
        return peak, peak - before

    def high_water_mark() -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    Path("/proc/self/clear_refs").write_text("5")  # Lowers the mark to the memory now in use.
    before = high_water_mark()
    job()
    return high_water_mark(), high_water_mark() - before


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function where no earlier job has left memory behind."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(row) + " |")
    print(flush=True)
