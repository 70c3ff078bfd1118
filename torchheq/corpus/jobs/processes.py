"""Working side by side: several processes through ``torch.distributed``, and threads within one."""

import json
import os
import queue
import threading
from collections import ChainMap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchheq.corpus.formats import CorpusError, Summary

T = TypeVar("T")

_PATIENCE = timedelta(days=14)  # processes meet only at the start and the end, which may be far apart


@dataclass(frozen=True)
class Team:
    """This process's place among those that share a job."""

    rank: int = 0
    size: int = 1
    group: Any = None

    def gather(self, value: Any = None) -> list[Any]:
        """Wait for every process, and return the JSON value that each gave."""
        if self.size == 1:
            return [value]
        data = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        try:
            longest = torch.tensor(len(data))
            dist.all_reduce(longest, dist.ReduceOp.MAX, self.group)
            padded = torch.nn.functional.pad(data, (0, int(longest) - len(data)), value=ord(" "))
            gathered = [torch.empty_like(padded) for _ in range(self.size)]
            dist.all_gather(gathered, padded, self.group)
        except RuntimeError as error:
            raise CorpusError("another process of this job has stopped; see its message") from error
        return [json.loads(tensor.numpy().tobytes()) for tensor in gathered]

    def add_up(self, summary: Summary) -> Summary:
        """Wait for every process, and return the total of their summaries."""
        utterances, frames, resumed, failures = zip(*self.gather(astuple(summary)), strict=True)
        return Summary(sum(utterances), sum(frames), sum(resumed), dict(ChainMap(*failures[::-1])))


@contextmanager
def join_team(distributed: bool, device: torch.device) -> Iterator[Team]:
    """Use the caller's process group, or start the one that ``torchrun`` has set up, or work alone."""
    started = dist.is_available() and dist.is_initialized()
    launched = {"RANK", "MASTER_ADDR"} <= os.environ.keys() and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if not distributed or not (started or launched):
        yield Team()
        return
    if started:
        group = dist.new_group(backend="gloo", timeout=_PATIENCE)
    else:
        group = None
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield Team(dist.get_rank(), dist.get_world_size(), group)
    finally:
        dist.destroy_process_group(group)


def choose_device(name: str | torch.device) -> torch.device:
    """Check a device. Under ``torchrun``, a plain ``cuda`` gives each process a GPU in turn."""
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and torch.cuda.device_count():
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"the device {str(name)!r} cannot be used: {cause}. Try --device cpu.") from None
    return device


def use_one_thread() -> None:
    """Keep torch's work in the calling thread. Call it only where :func:`restoring_threads` is in force.

    Whole batches on threads of their own leave no OpenMP team spinning beside the reader and the writer,
    and their rounding does not depend on the number of cores.
    """
    torch.get_num_threads()  # a thread takes the process's setting at its first use, which must come first
    torch.set_num_threads(1)


@contextmanager
def restoring_threads() -> Iterator[None]:
    """Put back the setting that torch gives to new threads, which any thread's own setting replaces."""
    count = torch.get_num_threads()
    try:
        yield
    finally:
        torch.set_num_threads(count)


def prefetch(items: Iterable[T]) -> Iterator[T]:
    """Produce the items in another thread, one ahead of their use."""
    results: queue.Queue[tuple[Any, BaseException | None]] = queue.Queue()
    wanted, stopped = threading.Semaphore(1), threading.Event()

    def produce() -> None:
        try:
            use_one_thread()
            iterator = iter(items)
            while wanted.acquire() and not stopped.is_set():
                results.put((next(iterator), None))
        except BaseException as error:
            results.put((None, error))

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        while True:
            item, error = results.get()
            if isinstance(error, StopIteration):
                return
            if error:
                raise error
            wanted.release()
            yield item
    finally:
        stopped.set()
        wanted.release()
        with suppress(RuntimeError):
            thread.join(5)  # it may be waiting on a pipe for ever


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error came from an allocator. Only CUDA's has a class of its own."""
    words = "out of memory", "can't allocate memory"
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(w in str(error) for w in words)
