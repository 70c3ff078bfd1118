"""The base of every module that a model file can hold, and checks of constructor arguments."""

import inspect
import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, Self

import torch
from torch import Tensor, nn


class Component(nn.Module):
    """A module that can be rebuilt from its constructor's arguments and its ``state_dict``.

    A subclass keeps each argument, a JSON value or another component, in an attribute of the same name.
    """

    def _config(self) -> dict[str, Any]:
        parameters = inspect.signature(type(self)).parameters.values()
        named = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        return {name: getattr(self, name) for name in named}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)

    def extra_repr(self) -> str:
        config = self._config().items()
        return ", ".join(f"{name}={value!r}" for name, value in config if name not in self._modules)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `model.half()` would round fitted state for good, and save nothing: we compute in float32 anyway.
        def keep_precision(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result.dtype in (torch.float16, torch.bfloat16):
                return tensor.to(result.device)
            return result

        return super()._apply(keep_precision, recurse)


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
