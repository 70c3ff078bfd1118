"""Starting a kernel. Each has one binary for each dtype, so the one that was checked serves every later call."""

import inspect
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

IS_INTERPRETED = not isinstance(tl.cdiv, triton.runtime.JITFunction)

_interpreter = threading.Lock()  # It keeps the running program's number in a global.


class Kernel:
    """A Triton kernel, called as ``kernel(grid, *arguments)``, of which the first decides the device.

    Tensors arrive contiguous, so one that is written to must be contiguous already. None arrives as a null
    pointer, for :func:`given`, and a float as its 64 bits, for :func:`real`. Nothing is specialized on a size,
    a flag or an alignment.
    """

    def __init__(self, function: Callable[..., None], warps: int = 8) -> None:
        self.function = triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))
        # Unfused products round as on a CPU, so a level on the edge of a bin falls on the same side.
        self.options = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": False}

    def __call__(self, grid: tuple[int, ...], first: Tensor, *others: Any) -> None:
        if all(grid):
            arguments = [_convert(item, first) for item in (first, *others)]
            with _interpreting() if IS_INTERPRETED else torch.cuda.device_of(first):
                self.function[grid](*arguments, **self.options)


def _convert(item: Any, like: Tensor) -> Tensor | int:
    if isinstance(item, Tensor):
        return item.contiguous()
    if isinstance(item, float):  # Triton would round it to float32.
        return struct.unpack("q", struct.pack("d", item))[0]
    return like.new_empty(0) if item is None else int(item)


@contextmanager
def _interpreting() -> Iterator[None]:
    with _interpreter, np.errstate(all="ignore"):
        yield


@triton.jit
def given(pointer):
    """Whether an optional tensor is there."""
    return pointer.to(tl.int64) != 0


@triton.jit
def real(bits, pointer):
    """A float argument, in the dtype of a tensor argument."""
    return bits.to(tl.int64).to(tl.float64, bitcast=True).to(pointer.dtype.element_ty)
