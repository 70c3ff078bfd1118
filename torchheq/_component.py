"""The base of every module that a model file can hold, and checks of constructor arguments."""

import hashlib
import inspect
import math
from collections.abc import Callable, Collection
from itertools import chain
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn


class Component(nn.Module):
    """A module that can be rebuilt from its constructor's arguments and its ``state_dict``.

    A subclass keeps each argument, a JSON value or another component, in an attribute of the same name.
    """

    # Arguments that a released class has gained. At their defaults they stay out of `repr` and model files, so
    # that the layer is still the one that an interrupted job remembers.
    _later_arguments: ClassVar[tuple[str, ...]] = ()
    _constants: dict[str, Tensor] = {}  # noqa: RUF012 (It is replaced, never changed.)

    def _config(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name, p in inspect.signature(type(self)).parameters.items()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            and not (name in self._later_arguments and getattr(self, name) == p.default)
        }

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)

    def extra_repr(self) -> str:
        config = self._config().items()
        return ", ".join(f"{name}={value!r}" for name, value in config if name not in self._modules)

    def _register_state(self, name: str, value: Tensor, *, trainable: bool = False) -> None:
        """Keep ``value``, which fitting or training fills, in a buffer or a parameter.

        Flags and indices become floating point too: trainers that average checkpoints refuse booleans, or
        sum integers without dividing them.
        """
        value = value.to(torch.promote_types(torch.get_default_dtype(), torch.float32)).contiguous()
        if trainable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def _register_constant(self, name: str, compute: Callable[[], Tensor]) -> None:
        """Keep a tensor that follows from the arguments, in float32. It moves with the module.

        It is no buffer: loaders that build on the meta device leave a buffer unset unless the checkpoint has it.
        """
        device = torch.get_default_device()
        with torch.device("cpu"):
            value = compute().float()
        self._constants = {**self._constants, name: value}
        setattr(self, name, value if device.type == "meta" else value.to(device))

    def _upgrade_state(self, state: dict[str, Any], prefix: str) -> None:
        """Give the entries of ``state`` that an earlier release wrote their present names and shapes."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        self._upgrade_state(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `model.half()` would round fitted state for good, and save nothing: we compute in float32 anyway.
        def keep_precision(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result.dtype in (torch.float16, torch.bfloat16):
                return tensor.to(result.device)
            return result

        for name, value in self._constants.items():
            setattr(self, name, value.to(fn(getattr(self, name)).device))
        return super()._apply(keep_precision, recurse)


def device_of(module: nn.Module) -> torch.device | None:
    """Where a module's tensors are, or None if none is beyond the CPU."""
    parts = (part for part in module.modules() if isinstance(part, Component))
    constants = (getattr(part, name) for part in parts for name in part._constants)
    tensors = chain(module.parameters(), module.buffers(), constants)
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), None)


def digest(text: str, tensors: Collection[Tensor] = ()) -> str:
    """The SHA-256 of a description and of some tensors' bytes."""
    result = hashlib.sha256(text.encode())
    for tensor in tensors:
        result.update(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return result.hexdigest()


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as an int, or raise unless it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}.")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return ``value`` as a float, or raise unless it is finite and at least 0 (or, if asked, above 0)."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    number = float(value)
    if not 0 <= number < math.inf or (positive and number == 0):
        raise ValueError(
            f"{name} must be finite and {'above' if positive else 'at least'} 0, but got {value}."
        )
    return number


def check_choice(name: str, value: Any, choices: Collection[Any]) -> Any:
    """Return the choice that equals ``value``, so that NumPy's scalars become JSON's, or raise."""
    for choice in choices:
        if choice == value:
            return choice
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")
