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

from torchheq._loaders import HALF, discards_values, fill, is_placeholder, is_sharded
from torchheq._stream import CannotStream, Stream
from torchheq.backends.dispatch import float64_device, is_host
from torchheq.functional.fixed_shape import WAY_OUT


class Component(nn.Module):
    """A module that can be rebuilt from its constructor's arguments and its ``state_dict``.

    A subclass keeps each argument, a JSON value or another component, in an attribute of the same name. In
    return its state is never unset memory and never rounded by a cast, however a trainer builds and loads it.
    """

    # Arguments that a released class has gained. At their defaults they stay out of `repr` and model files, so
    # that the layer is still the one that an interrupted job remembers.
    _later_arguments: ClassVar[tuple[str, ...]] = ()
    _causal_alternative: ClassVar[str] = (
        "Leave it out, or if it is causal give it a transform_chunk: see docs/extending.md."
    )
    _constants: dict[str, Tensor] = {}  # noqa: RUF012 (It is replaced, never changed.)
    _state_names: tuple[str, ...] = ()
    _half_dtype: torch.dtype | None = None  # That of the model around this module, if it is one of HALF.
    _unloaded: frozenset[str] | None = (
        None  # What loading has left at its start. None before any load or fit.
    )

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Most normalizers are built from a number of features, so users try that here too.
        if arguments or "num_features" in keywords:
            known = _signature(cls)
            if "num_features" not in known and all(p.kind is p.KEYWORD_ONLY for p in known.values()):
                options = f" Its options go by keyword: {', '.join(known)}." if known else ""
                raise TypeError(
                    f"{cls.__name__} takes any number of features and no positional argument. Call "
                    f"{cls.__name__}().{options}"
                )
        return super().__new__(cls)

    def reset_parameters(self) -> None:
        """Return to the state of a new module, inner layers included. Whatever was fitted is forgotten."""
        for part in self.modules():
            if isinstance(part, Component):
                part._reset_own_state()

    def extra_repr(self) -> str:
        config = self._config().items()
        return ", ".join(f"{name}={value!r}" for name, value in config if name not in self._modules)

    def __prepare_scriptable__(self) -> Self:
        raise RuntimeError(f"torch.jit.script cannot compile {type(self).__name__}. {WAY_OUT}")

    # What subclasses call.

    def _register_state(self, name: str, value: Tensor, *, trainable: bool = False) -> None:
        """Keep ``value``, which fitting or training fills, in a buffer or a parameter.

        Flags and indices become floating point too: trainers that average checkpoints refuse booleans, or
        sum integers without dividing them.
        """
        default = torch.get_default_dtype()
        self._half_dtype = default if default in HALF else None
        device = _default_device()
        if device == float64_device():  # Otherwise the value may have been worked out there.
            device = value.device
        value = value.to(device, torch.promote_types(default, torch.float32)).contiguous()
        self._state_names += (name,)
        if trainable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def _register_constant(self, name: str, compute: Callable[[], Tensor]) -> None:
        """Keep a tensor that follows from the arguments, in float32. It moves with the module.

        It is no buffer: loaders that build on the meta device leave a buffer unset unless the checkpoint has it.
        """
        device = _default_device()
        with torch.device("cpu"):
            value = compute().float()
        self._constants = {**self._constants, name: value}
        setattr(self, name, value if device.type == "meta" else value.to(device))

    # What subclasses may replace.

    def _config(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name, p in _signature(type(self)).items()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            and not (name in self._later_arguments and getattr(self, name) == p.default)
        }

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)

    def _upgrade_state(self, state: dict[str, Any], prefix: str) -> None:
        """Give the entries of ``state`` that an earlier release wrote their present names and shapes."""

    def _state_changed(self) -> None:
        """Called when the module's own tensors have been loaded, replaced or reset."""

    def _look_ahead(self) -> int:
        """How many steps of input must follow an output's first before it is given. Raises if none are enough."""
        raise CannotStream.because(self, self._causal_alternative)

    def _check_chunk(self, values: Tensor) -> None:
        """Raise unless ``_step`` can take this chunk."""
        self._look_ahead()

    def _step(self, values: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        """Return the output that a checked chunk finishes, and its lengths."""
        raise CannotStream.because(self, self._causal_alternative)

    # The life cycle.

    def _own_state(self) -> dict[str, Tensor]:
        tensors = chain(self._parameters.items(), self._buffers.items())
        return {name: tensor for name, tensor in tensors if tensor is not None}

    def _require_own_state(self, action: str) -> None:
        """Raise if a tensor of the state is now computed from others, so that writing to it would be lost."""
        for name in sorted(set(self._state_names) - self._own_state().keys()):
            raise RuntimeError(
                f"{type(self).__name__} cannot be {action}, because its {name} is pruned, parametrized or flattened. "
                f"Let it be {action} before that is done."
            )

    def _initial_state(self) -> dict[str, Tensor]:
        with torch.device("cpu"), torch.no_grad():
            return self._from_config(self._config())._own_state()

    def _reset_own_state(self) -> None:
        self._require_own_state("reset")
        if state := self._own_state():
            for name, value in self._initial_state().items():
                fill(state[name], value)
            self._unloaded = None
            self._state_changed()

    def __setattr__(self, name: str, value: Any) -> None:
        old = None
        if isinstance(value, Tensor) and "_buffers" in self.__dict__:
            old = self._parameters.get(name, self._buffers.get(name))
        if old is None:
            super().__setattr__(name, value)
            return
        if name in self._buffers and value.dtype in HALF and old.dtype not in HALF:
            value = value.to(old.dtype)
        if self._half_dtype and is_sharded(value) and not is_sharded(old) and value.dtype == torch.float32:
            # FSDP wants one dtype in a whole model, so the cast that `_apply` held back happens after all.
            value = nn.Parameter(value.detach().to(self._half_dtype), value.requires_grad)
        if is_placeholder(value):
            fill(value, self._initial_state()[name] if old.is_meta else old)
            if old.is_meta and name not in self._non_persistent_buffers_set:
                self._unloaded = frozenset({name, *(self._unloaded or ())})
        super().__setattr__(name, value)
        if name in self._buffers:
            self._state_changed()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        self._upgrade_state(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        for name, value in self._constants.items():
            if getattr(self, name).is_meta:  # No checkpoint holds them.
                setattr(self, name, value)
        self._unloaded = frozenset(
            name
            for name, tensor in self._own_state().items()
            if name not in self._non_persistent_buffers_set
            and (self._unloaded is None or name in self._unloaded)
            and getattr(state_dict.get(prefix + name), "shape", None) != tensor.shape
        )
        self._state_changed()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `model.half()` would round fitted state for good, and save nothing: we compute in float32 anyway.
        def keep_precision(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return tensor.to(result.device) if result.dtype in HALF and not is_sharded(tensor) else result

        for child in self.children() if recurse else ():
            child._apply(fn if isinstance(child, Component) else keep_precision)
        for name, value in self._constants.items():
            setattr(self, name, value.to(fn(getattr(self, name)).device))
        if self._parameters:
            dtype = fn(torch.zeros(1, dtype=self._half_dtype or torch.float32, device="cpu")).dtype
            self._half_dtype = dtype if dtype in HALF else None
        super()._apply(keep_precision, recurse=False)
        if self._own_state() and discards_values(fn):
            try:
                self._reset_own_state()
            except AttributeError:  # A user's class that does not keep its arguments can still be loaded.
                for tensor in filter(torch.is_floating_point, self._own_state().values()):
                    fill(tensor, torch.full(tensor.shape, torch.nan, device="cpu"))
                self._state_changed()
        return self


def _default_device() -> torch.device:
    """``torch.get_default_device``, which in torch 2.7 overlooks a ``with torch.device(...)`` block."""
    return torch.empty(0).device


def _signature(cls: type[Component]) -> dict[str, inspect.Parameter]:
    """The constructor's arguments. Those of the class itself are hidden when FSDP gives it a ``__new__``."""
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])


def device_of(module: nn.Module) -> torch.device | None:
    """Where a module's tensors are, or None if none is beyond the CPU."""
    parts = (part for part in module.modules() if isinstance(part, Component))
    constants = (getattr(part, name) for part in parts for name in part._constants)
    tensors = chain(module.parameters(), module.buffers(), constants)
    return next((tensor.device for tensor in tensors if not is_host(tensor.device)), None)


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
