"""How to tell what PyTorch and Hugging Face are doing to a module's tensors. Neither tells the module."""

import inspect
import sys
from collections.abc import Callable

import torch
from torch import Tensor

HALF = (torch.float16, torch.bfloat16)

_MAX_DEPTH = 10  # Calls between Hugging Face's loader and a module's `__setattr__`.


def is_sharded(tensor: Tensor) -> bool:
    """Whether FSDP2 has divided a tensor. Its module is slow to import, and loaded if so."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def fill(tensor: Tensor, value: Tensor) -> None:
    """Copy a whole value into a tensor, or this process's part of it into a sharded one."""
    if is_sharded(tensor) and not is_sharded(value):
        from torch.distributed.tensor import DTensor, Replicate

        assert isinstance(tensor, DTensor)
        whole = DTensor.from_local(
            value.detach().to(tensor.device), tensor.device_mesh, [Replicate()] * tensor.device_mesh.ndim
        )
        value = whole.redistribute(placements=tensor.placements)
    with torch.no_grad():
        tensor.copy_(value)


def discards_values(convert: Callable[[Tensor], Tensor]) -> bool:
    """Whether a function given to ``Module._apply`` is like ``to_empty``'s: it makes a real tensor of no data."""
    try:
        return not convert(torch.empty(1, device="meta")).is_meta
    except (RuntimeError, TypeError):
        return False


def is_placeholder(tensor: Tensor) -> bool:
    """Whether a tensor that is being assigned is the unset memory that ``from_pretrained`` puts for a missing key.

    Hugging Face goes on to initialize only the classes that it knows, and nothing but the caller marks the tensor.
    """
    frame = inspect.currentframe()
    for _ in range(_MAX_DEPTH):
        if frame is None or tensor.is_meta:
            return False
        if frame.f_code.co_name.startswith("_move_missing_keys_from_meta"):
            return True
        frame = frame.f_back
    return False
