"""The base of every module that a model file can hold."""

import hashlib
from collections.abc import Callable, Collection
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchheq.backends.devices import float64_device, is_host
from torchheq.compat.loaders import HALF
from torchheq.compat.stored_state import StoredState
from torchheq.compat.torch_names import default_device
from torchheq.core import arguments, hooks
from torchheq.core.stream import CannotStream, Stream
from torchheq.functional.fixed_shape import WAY_OUT


class Module(StoredState):
    """The base of anything that a model file can hold, such as an enhancer or an extractor.

    Keep each argument of the constructor in an attribute of the same name. It may be a number, a string, None,
    another such module, or a list of them. The module can then be rebuilt from its arguments and its ``state_dict``.

    Attributes:
        look_ahead: A subclass that streams sets this to its delay. That is the number of further samples or frames
            that ``transform_chunk`` must be given, after the one at which an output starts, to return that output.
    """

    look_ahead = 0

    _hooks: ClassVar[tuple[str, ...]] = ("transform_chunk",)
    _visible_hooks: ClassVar[tuple[str, ...]] = ()  # Those that a user's subclass has, if it writes any.
    # Arguments that a released class has gained. At their defaults they stay out of `repr` and model files, so
    # that the layer is still the one that an interrupted job remembers.
    _later_arguments: ClassVar[tuple[str, ...]] = ()
    _causal_alternative: ClassVar[str] = (
        "Leave it out, or if it is causal give it a transform_chunk: see docs/extending.md."
    )

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        hooks.bind(cls)

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        if positional or "num_features" in keywords:
            arguments.refuse_size_if_unused(cls)
        return super().__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if (name in self.__dict__ or isinstance(value, nn.Module)) and arguments.is_argument(
            type(self), name
        ):
            arguments.update_derived_values(self, name, value)
        super().__setattr__(name, value)

    def transform_chunk(self, values: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        """A subclass that streams writes this, to map one chunk of each stream to ``(output, lengths)``.

        Keep all state in ``stream``. If a stream's chunk has length 0, its state must stay as it was.
        """
        raise CannotStream.because(self, self._causal_alternative)

    _step = transform_chunk

    def register_state(self, name: str, value: Tensor, *, trainable: bool = False) -> None:
        """Keep a tensor that fitting or training fills, as a buffer or, if ``trainable``, as a parameter.

        It may lie on another device or in another precision than the input, so read it by ``.to(features)``.
        Flags and indices become floating point too: trainers that average checkpoints refuse booleans, or sum
        integers without dividing them.
        """
        default = torch.get_default_dtype()
        self._half_dtype = default if default in HALF else None
        device = default_device()
        if device == float64_device():  # Otherwise the value may have been worked out there.
            device = value.device
        value = value.to(device, torch.promote_types(default, torch.float32)).contiguous()
        self._state_names += (name,)
        if trainable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def register_constant(self, name: str, compute: Callable[[], Tensor]) -> None:
        """Keep the float32 result of ``compute()``, which follows from the arguments and is never stored.

        It moves with the module, but is not a buffer, because loaders that build on the meta device leave a
        buffer unset unless the checkpoint has it.
        """
        device = default_device()
        with torch.device("cpu"):
            value = compute().float()
        self._constants = {**self._constants, name: value}
        setattr(self, name, value if device.type == "meta" else value.to(device))

    _register_state, _register_constant = register_state, register_constant  # Their names in release 0.1.

    def extra_repr(self) -> str:
        config = self._config().items()
        return ", ".join(f"{name}={value!r}" for name, value in config if name not in self._modules)

    def _look_ahead(self) -> int:
        """Return ``look_ahead``, or raise ``CannotStream``. A class replaces this if its arguments decide which."""
        if type(self)._step is Module._step:
            raise CannotStream.because(self, self._causal_alternative)
        return self.look_ahead

    def _check_chunk(self, values: Tensor) -> None:
        """Raise unless ``transform_chunk`` can take this chunk."""
        self._look_ahead()

    def _config(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name, p in arguments.signature(type(self)).items()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            and not (name in self._later_arguments and getattr(self, name) == p.default)
        }

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)

    def _initial_state(self) -> dict[str, Tensor]:
        with torch.device("cpu"), torch.no_grad():
            return self._from_config(self._config())._own_state()

    def __prepare_scriptable__(self) -> Self:
        raise RuntimeError(f"torch.jit.script cannot compile {type(self).__name__}. {WAY_OUT}")


def device_of(module: nn.Module) -> torch.device | None:
    """Where a module's tensors are, or None if none is beyond the CPU."""
    parts = (part for part in module.modules() if isinstance(part, Module))
    constants = (getattr(part, name) for part in parts for name in part._constants)
    tensors = chain(module.parameters(), module.buffers(), constants)
    return next((tensor.device for tensor in tensors if not is_host(tensor.device)), None)


def digest(text: str, tensors: Collection[Tensor] = ()) -> str:
    """The SHA-256 of a description and of some tensors' bytes."""
    result = hashlib.sha256(text.encode())
    for tensor in tensors:
        result.update(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return result.hexdigest()
