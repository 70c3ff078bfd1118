"""Which back end runs an operator. Nothing else in the package asks what device it is on."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

NAMES = ("torch", "numba", "triton")
PLAIN_TYPES = (Tensor, torch.nn.Parameter)

_DEFAULTS = {"cpu": "numba", "cuda": "triton"}  # ROCm's devices are "cuda" too.
_FROM_ENVIRONMENT = os.environ.get("TORCHHEQ_BACKEND") or None

_requested = _FROM_ENVIRONMENT
_blocks: dict[object, str] = {}  # One entry for each open block: those of two threads need not nest.
_checking = threading.local()
_verdicts: dict[tuple[Any, ...], bool | Exception] = {}
_warned: set[str] = set()

# For each operator: given a back end, a device, a dtype and the inputs that need a gradient, it returns whether
# the back end has such a version, and raises if that version does not work.
CHECKS: dict[str, Callable[[str, torch.device, torch.dtype, tuple[str, ...]], bool]] = {}


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Run the operators on one back end, in the whole process, until the block ends.

    By default the CPU gets Numba, CUDA and ROCm get Triton, and other devices get torch; the variable
    ``TORCHHEQ_BACKEND`` replaces that default. An operator that the back end lacks runs in torch, as do exports
    and ``torch.func``. A backward pass uses the back end of its forward pass, even after the block has ended.

    Args:
        name: ``"torch"``, ``"numba"`` or ``"triton"``.

    Raises:
        RuntimeError: On entering or in a call, if that back end cannot work here or on the input's device.

    Example:
        >>> with torchheq.backend("torch"):
        ...     torchheq.Rank()(torch.tensor([[3.0], [1.0]])).flatten()
        tensor([0.7500, 0.2500])
    """
    global _requested
    _check_name(name, "The back end")
    if name != "torch":
        try:
            import_module(f"torchheq.backends.{name}")
        except Exception as error:
            raise RuntimeError(_cannot_work(name, error)) from error
    token = object()
    _blocks[token] = _requested = name
    try:
        yield
    finally:
        del _blocks[token]
        _requested = [_FROM_ENVIRONMENT, *_blocks.values()][-1]


def is_captured() -> bool:
    """Whether a graph is being recorded, which must then serve inputs of other sizes and values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_exported() -> bool:
    """Whether a graph is being recorded to run without this package, from standard operators only."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def is_watched() -> bool:
    """Whether something wants to see each torch operator: the compiler, a profiler or a mode."""
    return (
        torch.compiler.is_compiling()
        or torch.autograd._profiler_enabled()
        or torch._C._len_torch_dispatch_stack() + torch._C._len_torch_function_stack() > 0
    )


def is_transformed(*tensors: Tensor) -> bool:
    """Whether ``torch.func`` or forward-mode autograd is at work. They see through plain torch only."""
    return torch._C._are_functorch_transforms_active() or any(
        unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative of any kind may be taken with respect to ``tensor``."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can look at the values without waiting for a device or breaking a traced graph."""
    return (
        not is_captured()
        and tensor.is_cpu
        and type(tensor) in PLAIN_TYPES
        and not torch._C._are_functorch_transforms_active()
    )


def suits_pieces(tensor: Tensor) -> bool:
    """Whether work on ``tensor`` should be cut into pieces that fit a processor's cache."""
    return is_readable(tensor) and _requested in (None, "numba")


def choose(operator: str, tensors: list[Tensor], needs: tuple[str, ...]) -> str | None:
    """Name the back end for a call, or return None if only plain torch operators may serve it.

    Args:
        operator: The operator's name.
        tensors: Its tensor arguments. The first decides the device and the dtype.
        needs: The names of the arguments that need a gradient.
    """
    if is_exported() or is_transformed(*tensors):
        return None
    for tensor in tensors:
        if type(tensor) not in PLAIN_TYPES:
            return None
    return _resolve(operator, _requested, tensors[0].device, tensors[0].dtype, needs)


def _resolve(
    operator: str, requested: str | None, device: torch.device, dtype: torch.dtype, needs: tuple[str, ...]
) -> str:
    name = requested or _DEFAULTS.get(device.type, "torch")
    if name == "torch" or device.type == "meta" or vars(_checking):
        return "torch"
    key = operator, name, device, dtype, needs
    if key not in _verdicts:
        _check_name(name, "TORCHHEQ_BACKEND")
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return "torch"  # A check would become part of the graph.
        _verdicts[key] = _check(*key)
    verdict = _verdicts[key]
    if isinstance(verdict, Exception):
        if requested:
            raise RuntimeError(_cannot_work(name, verdict)) from verdict
        if name not in _warned:
            _warned.add(name)
            message = f"torchheq's {name} back end does not work here ({_summary(verdict)})."
            warnings.warn(f"{message} Plain torch gives the same results, more slowly.", stacklevel=2)
    return name if verdict is True else "torch"


# This is torch.compiler.assume_constant_result, without the second that it takes to import the compiler.
_resolve._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _check(operator: str, name: str, *arguments: Any) -> bool | Exception:
    """Run a check in a new thread, out of reach of the caller's autocast, default device, modes and hooks."""
    verdict: list[bool | Exception] = []

    def run() -> None:
        _checking.active = True
        try:
            verdict.append(CHECKS[operator](name, *arguments))
        except Exception as error:
            verdict.append(error)

    thread = threading.Thread(target=run, name="torchheq-check", daemon=True)
    try:
        thread.start()
    except RuntimeError as error:  # The system allows no more threads.
        return error
    thread.join()
    return verdict[0]


def _check_name(name: object, what: str) -> None:
    if name not in NAMES:
        raise ValueError(f"{what} must be one of {', '.join(map(repr, NAMES))}, but got {name!r}.")


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _cannot_work(name: str, error: Exception) -> str:
    return (
        f"The {name} back end was asked for, but cannot work here ({_summary(error)}). Choose another with "
        "torchheq.backend or TORCHHEQ_BACKEND, or leave the choice to torchheq."
    )
