"""Working side by side within one process."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch

T = TypeVar("T")
U = TypeVar("U")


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


def map_ahead(function: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """``map`` on several threads. Unlike an executor's, it takes only a few items more than it has given."""
    if workers == 1:
        yield from map(function, items)
        return
    pending: deque[Future[U]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=use_one_thread)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 3 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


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
