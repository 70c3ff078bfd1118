"""Whether torch is running code eagerly, or is compiling, exporting, profiling or differentiating it."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchheq.compat.torch_names import are_transforms_active, is_observed, may_have_tangents

PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_captured() -> bool:
    """Whether a graph is being recorded, which must then serve inputs of other sizes and values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_exported() -> bool:
    """Whether a graph is being recorded to run without this package, from standard operators only."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def is_watched() -> bool:
    """Whether something wants to see each torch operator: the compiler, a profiler or a mode."""
    return torch.compiler.is_compiling() or is_observed()


def is_transformed(*tensors: Tensor) -> bool:
    """Whether ``torch.func`` or forward-mode autograd is at work. They see through plain torch only."""
    if are_transforms_active():
        return True
    return may_have_tangents() and any(unpack_dual(tensor).tangent is not None for tensor in tensors)


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative of any kind may be taken with respect to ``tensor``."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can look at the values without waiting for a device or breaking a traced graph."""
    return not is_captured() and tensor.is_cpu and type(tensor) in PLAIN_TYPES and not are_transforms_active()
