"""The private and deprecated names of torch that the package uses. All were seen in torch 2.7 to 2.14."""

import ctypes
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def _find(path: str) -> Any:
    """The attribute of torch at a dotted path, or None if it is gone."""
    found = torch
    for name in path.split("."):
        found = getattr(found, name, None)  # type: ignore[assignment]
    return found


def _always(*arguments: Any) -> bool:
    return True


# Without an answer we assume the worst, so that plain torch operators do the work. That is right, but slower.
are_transforms_active: Callable[[], bool] = _find("_C._are_functorch_transforms_active") or _always
is_batched_gradient: Callable[[Tensor], bool] = _find("_C._functorch.is_legacy_batchedtensor") or _always
_is_profiled: Callable[[], bool] = _find("autograd._profiler_enabled") or _always
_has_dispatch_mode: Callable[[], int] = _find("_C._len_torch_dispatch_stack") or _always
_has_function_mode: Callable[[], int] = _find("_C._len_torch_function_stack") or _always


def is_observed() -> bool:
    """Whether a profiler or a mode wants to see each torch operator. torch has no public way to ask."""
    return bool(_is_profiled() or _has_dispatch_mode() or _has_function_mode())


def may_have_tangents() -> bool:
    """Whether forward-mode autograd is on. Asking each tensor for its tangent takes much longer."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def constant_result(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the second that it takes to import the compiler.

    If the compiler stops reading this mark, it traces the function, and breaks the graph or raises there.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def promise_to_export(condition: bool) -> None:
    """Tell ``torch.export`` a fact about a size that depends on the data. Without it, the export raises."""
    if (check := _find("_check")) is not None:
        check(condition)


def script_if_tracing(function: Function) -> Function:
    """Keep a function's branches and loops in a trace. torch has deprecated the decorator along with TorchScript."""
    if (decorate := _find("jit.script_if_tracing")) is not None:
        return decorate(function)

    def refuse_to_trace(*arguments: Any, **keywords: Any) -> Any:
        if torch.jit.is_tracing():
            raise RuntimeError("This version of torch cannot trace the layer. Use torch.export.export.")
        return function(*arguments, **keywords)

    return refuse_to_trace  # type: ignore[return-value]


def softmax_gradient(grad: Tensor, output: Tensor) -> Tensor:
    """The backward pass of a softmax over the last axis. By public names it takes three kernels in place of one."""
    if (backward := _find("_softmax_backward_data")) is not None:
        return backward(grad, output, -1, output.dtype)
    product = grad * output
    return product.addcmul_(output, product.sum(-1, keepdim=True), value=-1)


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether a call of ``module`` runs hooks. Accelerate puts its own in the place of the instance's ``forward``."""
    state = module.__dict__
    return bool(
        state.get("_forward_hooks", True) or state.get("_forward_pre_hooks", True) or "forward" in state
    )


def allows_rounding(on_accelerator: bool) -> bool:
    """Whether torch has been allowed TF32 or bfloat16 in float32 products."""
    on_host = getattr(torch.backends.mkldnn, "matmul", None)
    if on_host is None:  # Before torch 2.9. Since then, this getter raises if the newer setters were used.
        return torch.get_float32_matmul_precision() != "highest"
    settings: list[Any] = [on_host, torch.backends.cuda.matmul] if on_accelerator else [on_host]
    return any(item.fp32_precision in ("tf32", "bf16") for item in settings)


def native_function(name: str) -> Any:
    """A C function of a library that torch's extension module is linked to, or None."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (AttributeError, OSError):
        return None


def default_device() -> torch.device:
    """``torch.get_default_device``, which in torch 2.7 overlooks a ``with torch.device(...)`` block."""
    return torch.empty(0).device
