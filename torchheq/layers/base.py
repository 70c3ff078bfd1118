"""The contract that every feature layer keeps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NoReturn, Self, cast, overload

import torch
from torch import Tensor

from torchheq._component import Component
from torchheq._stream import CannotStream, Final, Stream, advance, trim
from torchheq._stream import State as State
from torchheq.functional import torchscript
from torchheq.functional.masks import Lengths, as_batch, full_precision, like_input
from torchheq.layers.fittable import Fittable
from torchheq.statistics.data import Batch

if TYPE_CHECKING:
    CallLengths = Lengths
else:
    CallLengths = Tensor | None  # TorchScript reads the annotations of `forward`, and takes nothing wider.


class FeatureLayer(Fittable):
    """A transform of padded batches of features. To write one, see :class:`torchheq.extend.FeatureLayer`.

    Every layer keeps these promises:

    - An utterance's result does not depend on its batch, beyond rounding, nor on training or evaluation mode. A
      call changes neither its input nor the layer's state.
    - Padding may hold anything, NaN too. It comes out as 0 and gets no gradient.
    - Ties share their mean rank. A constant feature, or a single frame, comes out as the reference's median.
      Silence, one frame and no frames give finite values and gradients.
    - Infinities rank at the ends, stay out of means and spreads, come out finite and get no gradient. Finite
      values beyond about 1e18 overflow float32 in a variance, so leave the log of 0 as ``-inf``.
    - A NaN in a valid frame comes out as NaN, stays out of ranks and means, and never reaches another utterance.
    - float16, bfloat16 and autocast compute in float32, and ``model.half()`` leaves the state in float32.
    - A wrong shape, dtype, feature count or length raises. Lengths on a GPU are clamped instead, since checking
      them would wait for the device.
    - Forward-mode and higher derivatives, and ``torch.func``, work at the speed of plain torch.

    Inside a training stack, this holds for audio modules and model adapters too:

    - After ``to_empty`` or ``reset_parameters()`` the state is a new module's, never unset memory. State that is
      left on the meta device raises. For ``torch.func.functional_call`` with no values, build under
      ``torch.device("meta")``; ``.to("meta")`` also empties the filters of the audio modules and :class:`VTS`.
    - With ``strict=False`` or Hugging Face's ``from_pretrained``, a module that the checkpoint lacks stays as it
      was built. A new layer that gets only part of its fitted state raises.
    - Under DDP every parameter gets a gradient, and the first process's fitted state reaches the others.
      Parameters that FSDP2 shards follow a cast to bfloat16, since it wants one dtype in a model.
    - Hooks and pruning run in each call, on a layer's ``cdf`` and ``base`` too, as does a subclass's ``forward``.
      ``stream`` runs neither. For Accelerate's offloading, name the class in ``preload_module_classes``.
      ``torch.fx.symbolic_trace`` must take the module for a leaf.
    - On an accelerator, a call does not wait to read whether a fitted layer is still fitted. Loading, assigning
      and resetting are noticed; unfitted state that is copied over it in place is not.
    """

    __jit_unused_properties__ = ("is_fitted", "delay_frames", "_fit_keywords")
    _causal_alternative: ClassVar[str] = (
        "Use a layer that can, such as CMVN(window=300) or GaussianHEQ(cdf=WindowRank(300, center=False))."
    )

    _has_own_forward = False
    _streams_by_transform = False  # Any other way of streaming would miss a subclass's `_transform`.

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        writer = next(base for base in cls.__mro__ if "forward" in vars(base))
        cls._has_own_forward = not writer.__module__.startswith("torchheq.layers.")
        inherits_a_stream = cls._stream is not FeatureLayer._stream or cls._step is not FeatureLayer._step
        is_missed = is_outdated(cls, "_stream", "_transform") and is_outdated(cls, "_step", "_transform")
        if inherits_a_stream and is_missed and not cls._streams_by_transform:
            cls._look_ahead = FeatureLayer._refuse_stream  # type: ignore[method-assign]

    def forward(self, features: Tensor, lengths: CallLengths = None) -> Tensor:
        """Transform each utterance on its own.

        Args:
            features: Shape ``(batch, time, feature)`` or ``(time, feature)``.
            lengths: Frames in each utterance, shape ``(batch,)``. By default nothing is padding.

        Returns:
            A tensor with the axes, dtype and device of ``features``, and 0 in the padding.
        """
        if torch.jit.is_scripting():
            return self._run_graph(features, lengths)
        elif torch.jit.is_tracing() and self._prepare_graph():  # TorchScript skips only what is in a branch.
            return self._run_graph(features, None if lengths is None else _as_tensor(lengths))
        else:
            batch, checked = as_batch(features, lengths, self.num_features)
            self._require_fit()
            with full_precision(batch.device.type):
                return like_input(self._transform(batch, checked), features)

    @overload
    def stream(
        self,
        features: Tensor,
        state: State | None = ...,
        final: Final = ...,
        *,
        lengths: Lengths = ...,
        return_lengths: Literal[False] = ...,
    ) -> tuple[Tensor, State]: ...

    @overload
    def stream(
        self,
        features: Tensor,
        state: State | None = ...,
        final: Final = ...,
        *,
        lengths: Lengths = ...,
        return_lengths: Literal[True],
    ) -> tuple[Tensor, Tensor, State]: ...

    def stream(
        self,
        features: Tensor,
        state: State | None = None,
        final: Final = False,
        *,
        lengths: Lengths = None,
        return_lengths: bool = False,
    ) -> tuple[Tensor, State] | tuple[Tensor, Tensor, State]:
        """Transform the next chunk of each stream. The chunks' outputs join up to that of ``forward``.

        Args:
            features: The chunk, shape ``(batch, time, feature)`` or ``(time, feature)``.
            state: What the previous call returned, or None at the start. It is not modified.
            final: Whether the streams end here, or a boolean for each. That releases the last
                ``delay_frames`` frames, and puts the state back to its start.
            lengths: New frames in each stream, shape ``(batch,)``; 0 leaves a stream as it was.
            return_lengths: Return ``(output, lengths, state)``, with the frames that came out of each stream.

        Returns:
            The frames that are finished, with 0 in the padding, and the next state: a tuple of tensors of fixed
            size, with the batch first. The state carries no gradient.

        Raises:
            RuntimeError: If the layer needs the whole utterance.
        """
        batch, checked = as_batch(features, lengths, self.num_features)
        self._look_ahead()
        self._require_fit()
        output, counts, state = advance(self._step, batch, checked, state, final)
        if counts is checked:
            output = like_input(output, features)
        else:
            output = trim(output, counts).to(features.dtype)
            output = output if features.ndim == 3 else output[0]
        return (
            (output, counts if features.ndim == 3 else counts[0], state)
            if return_lengths
            else (output, state)
        )

    @property
    def delay_frames(self) -> int | None:
        """How many frames ``stream`` holds back, or None if the layer cannot stream."""
        try:
            return self._look_ahead()
        except CannotStream:
            return None

    # What subclasses write.

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Transform a checked float32 or float64 batch, by the rule of ``functional.masks``."""
        raise NotImplementedError

    def _stream(self, features: Tensor, lengths: Tensor, state: list[Tensor] | None) -> tuple[Tensor, State]:
        """``_step`` for a layer with no delay. Take its tensors off the front of ``state``; return new ones."""
        raise CannotStream.because(self, self._causal_alternative)

    def _step(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        return stream._at_once(self._stream, features, lengths)

    def _look_ahead(self) -> int:
        return Component._look_ahead(self) if type(self)._stream is FeatureLayer._stream else 0

    def _check_chunk(self, features: Tensor) -> None:
        if self.num_features not in (None, features.shape[-1]):
            as_batch(features, None, self.num_features)  # For its error.
        self._require_fit()

    def _output_size(self, num_features: int) -> int:
        """The number of features that come out when ``num_features`` go in."""
        return num_features

    def _advance(self, batch: Batch) -> Batch:
        """Turn this layer's training batch into the next layer's. Parallel clean data is transformed as well."""
        twins = {name: self(twin, batch.lengths) for name, twin in batch.extras.items() if name == "clean"}
        return batch.with_features(self(batch.features, batch.lengths), **twins)

    # What layers that hold another call.

    def _is_customized(self) -> bool:
        """Whether a call does more than ``_transform``, so that a layer around this one may take no shortcut."""
        is_hooked = bool(self._forward_hooks) or bool(self._forward_pre_hooks)
        return (
            self._has_own_forward or is_hooked or "forward" in self.__dict__
        )  # Accelerate's hooks go there.

    def _run_within(self, features: Tensor, lengths: Tensor) -> Tensor:
        """What a call gives for a checked batch."""
        return self(features, lengths) if self._is_customized() else self._transform(features, lengths)

    def _refuse_stream(self) -> NoReturn:
        raise CannotStream(
            f"{type(self).__name__} cannot stream, because its parent's way of streaming would leave out its own "
            "_transform. Extend torchheq.extend.FeatureLayer, and write transform and transform_chunk."
        )

    # TorchScript.

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        """``_transform`` in the functions of ``torchscript``. A ``ReferenceHEQ`` writes ``_graph_curve``."""
        raise NotImplementedError

    def _prepare_graph(self) -> bool:
        """Return whether TorchScript takes the layer. An inherited graph may not be what a subclass computes."""
        for part in self.modules():
            if not vars(type(part)).keys() & {"_graph", "_graph_curve"} or getattr(part, "window", None):
                return False
            if (cdf := getattr(part, "cdf", None)) is not None and cdf._is_customized():
                return False
        for part in self.modules():
            cast(Fittable, part)._require_fit()
        torchscript.teach_onnx()
        return True

    def _run_graph(self, features: Tensor, lengths: CallLengths) -> Tensor:
        batch, checked = torchscript.as_batch(features, lengths, self.num_features)
        return torchscript.like_input(self._graph(batch, checked), features)

    def __prepare_scriptable__(self) -> Self:
        return self if self._prepare_graph() else super().__prepare_scriptable__()


def is_outdated(cls: type, shortcut: str, *methods: str) -> bool:
    """Whether ``cls`` inherits ``shortcut`` from a class that had other ``methods``, whose work it stands for."""
    nearest = next(base for base in cls.__mro__ if vars(base).keys() & {shortcut, *methods})
    return shortcut not in vars(nearest)


def _as_tensor(lengths: Tensor | Sequence[int] | int) -> Tensor:
    return lengths if isinstance(lengths, Tensor) else torch.tensor(lengths)  # as_tensor would end the trace.
