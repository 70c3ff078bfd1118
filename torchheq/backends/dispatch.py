"""Which back end runs an operator, and what a device can do. No layer or operator asks what device it is on."""

import os
import platform
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

Function = TypeVar("Function", bound=Callable[..., Any])

NAMES = ("torch", "numba", "triton")
PLAIN_TYPES = (Tensor, torch.nn.Parameter)

_DEFAULTS = {"cpu": "numba", "cuda": "triton"}  # ROCm's devices are "cuda" too.
_WITHOUT_FLOAT64 = {"mps"}
_FROM_ENVIRONMENT = os.environ.get("TORCHHEQ_BACKEND") or None

_requested = _FROM_ENVIRONMENT
_blocks: dict[object, str] = {}  # One entry for each open block: those of two threads need not nest.
_checking = threading.local()
_verdicts: dict[tuple[Any, ...], bool | Exception] = {}
_warned: set[str] = set()
_watchers: list[set["Choice"]] = []

# For each operator: given a back end, a device, a dtype and the inputs that need a gradient, it returns whether
# the back end has such a version, and raises if that version does not work.
CHECKS: dict[str, Callable[[str, torch.device, torch.dtype, tuple[str, ...]], bool]] = {}


class Choice(NamedTuple):
    """What a back end said when it was asked for an operator: True, False if it has none, or why it failed."""

    operator: str
    backend: str
    verdict: bool | Exception


def _constant(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the second that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Run the operators on one back end, in the whole process, until the block ends.

    By default the CPU gets Numba, CUDA and ROCm get Triton, and other devices get torch; the variable
    ``TORCHHEQ_BACKEND`` replaces that default. An operator that the back end lacks runs in torch, as do exports
    and ``torch.func``. A backward pass uses the back end of its forward pass, even after the block has ended.
    Activation checkpointing repeats the forward pass, so with it keep ``backward`` inside the block.

    While TF32 is allowed, the package's matrix products and solves run in float64, since TF32 can reorder the
    frames before a rank. That is slow on most consumer GPUs, and affects the extractors and the layers with a
    mixture or a projection, but no rank or curve. An exported graph keeps float32 products, so turn TF32 off
    where it runs. Apple's GPUs have no float64, so there ``fit`` moves the layer to the CPU and back.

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


def preferred(device: torch.device) -> str:
    """The back end that is asked first on ``device``."""
    return _requested or _DEFAULTS.get(device.type, "torch")


@contextmanager
def watched() -> Iterator[set[Choice]]:
    """Collect the choices that are made during a block."""
    _watchers.append(set())
    try:
        yield _watchers[-1]
    finally:
        _watchers.pop()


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


def takes_shortcuts(tensor: Tensor) -> bool:
    """Whether to save a processor's time by looking at values, or by working in pieces that fit its cache.

    Under the back ends of other devices it is false on the CPU too, which then runs what they would.
    """
    return is_readable(tensor) and _requested in (None, "numba")


def is_host(device: torch.device) -> bool:
    """Whether ``device`` is the CPU."""
    return device.type == "cpu"


def describe(device: torch.device) -> str:
    """The hardware and its runtime, for a bug report."""
    if device.type != "cuda":
        return (
            f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
            if is_host(device)
            else device.type
        )
    found = torch.cuda.get_device_properties(device)
    if torch.version.hip:
        return f"{found.name}, {found.gcnArchName}, ROCm {torch.version.hip}"
    return f"{found.name}, sm_{found.major}{found.minor}, CUDA {torch.version.cuda}"


def piece_size(on_host: int, device: torch.device) -> int:
    """How much to take at a time in bounded memory: what fits a processor's cache would leave a GPU idle."""
    return on_host if is_host(device) else 16 * on_host


@_constant
def has_autocast(device_type: str) -> bool:
    """Whether torch has autocast for a kind of device. Asking whether it is on raises for the others."""
    return torch.amp.is_autocast_available(device_type)


def has_float64(device: torch.device) -> bool:
    """Whether ``device`` can hold float64. Apple's GPUs cannot, nor can some of Intel's."""
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type not in _WITHOUT_FLOAT64


def float64_device(device: torch.device | None = None) -> torch.device:
    """Where to do the float64 work that belongs on ``device``, or by default on torch's default device."""
    device = device or torch.empty(0).device
    return device if has_float64(device) else torch.device("cpu")


def rounds_products(tensor: Tensor) -> bool:
    """Whether torch has been allowed TF32 or bfloat16 in products of ``tensor``, and float64 is a way round."""
    return tensor.dtype == torch.float32 and not is_exported() and _allows_rounding(tensor.device)


@_constant
def _allows_rounding(device: torch.device) -> bool:
    on_host = getattr(torch.backends.mkldnn, "matmul", None)
    if on_host is None:  # Before torch 2.9. Since then, this getter raises if the newer setters were used.
        return torch.get_float32_matmul_precision() != "highest" and has_float64(device)
    settings: list[Any] = [on_host] if is_host(device) else [on_host, torch.backends.cuda.matmul]
    return any(item.fp32_precision in ("tf32", "bf16") for item in settings) and has_float64(device)


def is_recording(device: torch.device) -> bool:
    """Whether work on ``device`` is going into a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def send(tensor: Tensor, device: torch.device, dtype: torch.dtype, name: str) -> Tensor:
    """Bring the argument called ``name`` to the input's device, without making the host wait for it."""
    if tensor.device == device or not tensor.is_cpu:
        return tensor.to(device, dtype)
    if not is_captured() and is_recording(device):
        raise RuntimeError(
            f"{name} is on the CPU while a CUDA graph is being captured, so a replay could not see new values. "
            f"Before the capture make it a tensor on {device}, and before each replay copy into that tensor."
        )
    if device.type != "cuda" or not is_readable(tensor):
        return tensor.to(device, dtype)
    # Only a copy from pinned memory is sure not to wait. It is our own, since the caller's might change meanwhile.
    return tensor.to(dtype, copy=True).pin_memory().to(device, non_blocking=True)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether ``error`` says so. cuBLAS, cuFFT, cuSOLVER and their ROCm twins raise a plain ``RuntimeError``."""
    words = "out of memory", "can't allocate memory", "not enough memory", "alloc_failed", "allocation_failed"
    text = str(error).lower()
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(word in text for word in words)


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


@_constant
def _resolve(
    operator: str, requested: str | None, device: torch.device, dtype: torch.dtype, needs: tuple[str, ...]
) -> str:
    name = requested or _DEFAULTS.get(device.type, "torch")
    if name == "torch" or (device.type == "meta" and name != "triton") or vars(_checking):
        return "torch"
    key = operator, name, device, dtype, needs
    if key not in _verdicts:
        _check_name(name, "TORCHHEQ_BACKEND")
        if is_recording(device):  # A check would become part of the graph.
            if requested:
                raise RuntimeError(
                    f"The {name} back end cannot check its {operator} while a CUDA graph is being captured. "
                    "Call the layer, with its backward pass, once before the capture."
                )
            return "torch"
        found = _check(*key)
        if isinstance(found, Exception) and is_out_of_memory(found):
            if requested:
                raise found
            return "torch"  # That says nothing of the back end, so the next call checks again.
        _verdicts[key] = found
    verdict = _verdicts[key]
    for choices in _watchers:
        choices.add(Choice(operator, name, verdict))
    if isinstance(verdict, Exception):
        if requested:
            raise RuntimeError(_cannot_work(name, verdict)) from verdict
        if name not in _warned:
            _warned.add(name)
            message = f"torchheq's {name} back end does not work here for {operator} ({summarize(verdict)})."
            warnings.warn(f"{message} Plain torch gives the same results, more slowly.", stacklevel=2)
    return name if verdict is True else "torch"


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


def summarize(error: Exception) -> str:
    """An error on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _cannot_work(name: str, error: Exception) -> str:
    return (
        f"The {name} back end was asked for, but cannot work here ({summarize(error)}). Choose another with "
        "torchheq.backend or TORCHHEQ_BACKEND, or leave the choice to torchheq."
    )
