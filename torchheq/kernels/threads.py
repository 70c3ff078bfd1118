"""Running tasks that release the GIL on as many threads as torch uses.

Numba's own threading layers either abort after a fork or abort when two threads enter them, so the loops are
compiled serial and spread over an ordinary pool, which a forked child replaces with a new one.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import TypeVar

import torch

Task = TypeVar("Task")

_MAX_THREADS = 256  # Threads start on demand.
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="torchheq")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def available(max_threads: int) -> int:
    """How many threads :func:`run` would use on enough tasks."""
    return min(torch.get_num_threads(), max_threads) if max_threads > 1 else 1


def run(work: Callable[[Task], None], tasks: Sequence[Task], max_threads: int) -> None:
    """Call ``work`` on every task, on up to ``max_threads`` threads that include the caller's."""
    count = min(available(max_threads), len(tasks))
    if count <= 1:
        for task in tasks:
            work(task)
        return
    queue: SimpleQueue[Task] = SimpleQueue()
    for task in tasks:
        queue.put(task)

    def drain() -> None:
        while True:
            try:
                task = queue.get_nowait()
            except Empty:
                return
            work(task)

    helpers = [_pool.submit(drain) for _ in range(count - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
