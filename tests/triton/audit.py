"""Watches every access of an interpreted kernel, for faults that would show only on a GPU."""

from functools import cache

import numpy as np
import torch
from triton.runtime import interpreter


class _Memory:
    """Stands for the interpreter's access to memory during one launch."""

    def __init__(self, real, arguments):
        self.real, self.loaded, self.stored = real, [], []
        spans = [(x.data_ptr(), x.data_ptr() + x.nbytes) for x in arguments if torch.is_tensor(x)]
        self.starts, self.stops = np.array(spans, np.uint64).T[..., None]

    def _addresses(self, pointers, mask):
        addresses = np.extract(mask, pointers)
        inside = (addresses >= self.starts) & (addresses < self.stops)
        assert inside.any(0).all(), "an access is outside every argument"
        return addresses

    def load(self, pointers, mask, *others):
        self.loaded.append(self._addresses(pointers, mask))
        return self.real.load(pointers, mask, *others)

    def store(self, pointers, values, mask):
        self.stored.append(self._addresses(pointers, mask))
        return self.real.store(pointers, values, mask)

    def check(self):
        stored, loaded = (np.concatenate([np.empty(0, np.uint64), *x]) for x in (self.stored, self.loaded))
        assert np.diff(np.sort(stored)).all(), "an element has two writers"
        assert not np.isin(loaded, stored).any(), "the kernel reads what it stores"


@cache
def install():
    """Audit every launch for the rest of the process. An atomic operation fails too, as ``_Memory`` has none."""
    launch, real = interpreter.GridExecutor.__call__, interpreter._interpreter

    def audited(self, *arguments, **options):
        interpreter._interpreter = memory = _Memory(real, arguments)
        try:
            launch(self, *arguments, **options)
        finally:
            interpreter._interpreter = real
        memory.check()

    interpreter.GridExecutor.__call__ = audited
