"""The contract that every feature layer keeps."""

from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor

from torchheq.compat.torch_names import has_forward_hooks
from torchheq.core import hooks
from torchheq.core.scripting import CallLengths as CallLengths
from torchheq.core.scripting import Scriptable
from torchheq.core.stream import CannotStream, Final, State, Stream, advance, deliver, stream_method
from torchheq.core.training_data import Batch
from torchheq.functional.masks import Lengths, as_batch, full_precision, like_input


class FeatureLayer(Scriptable):
    """A transform of padded batches of features, and the base of every layer.

    It checks the input, sets the precision and keeps track of fitting. A subclass writes ``transform``, and where it
    needs them ``learn``, ``output_size`` and ``transform_chunk``.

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

    Args:
        num_features: Size of the last axis, or None if any will do.
        needs_fit: True if the layer raises until it is fitted, False if it can be fitted and works before,
            and None if it has nothing to learn.

    Attributes:
        fit_keywords: Set this to those of ``"labels"`` and ``"clean"`` that ``learn`` reads from a batch's `extras`.
    """

    _hooks: ClassVar[tuple[str, ...]] = ("transform", "transform_chunk", "learn", "output_size")
    _causal_alternative: ClassVar[str] = (
        "Use a layer that can, such as CMVN(window=300) or GaussianHEQ(cdf=WindowRank(300, center=False))."
    )
    _has_own_forward = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._has_own_forward = not hooks.is_ours(hooks.writer(cls, "forward"))
        if not hooks.is_ours(cls) and _stream_would_miss_transform(cls):
            cls._look_ahead = _refuse_stream  # type: ignore[assignment, method-assign]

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
            return self._trace_graph(features, lengths)
        else:
            batch, checked = as_batch(features, lengths, self.num_features)
            self._require_fit()
            with full_precision(batch.device.type):
                return like_input(self._transform(batch, checked), features)

    @stream_method
    def stream(
        self,
        features: Tensor,
        state: State | None = None,
        final: Final = False,
        *,
        lengths: Lengths = None,
        return_lengths: bool = False,
    ) -> tuple[Any, ...]:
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
        if counts is checked and not features.shape[-2]:
            output = output[:, :0]  # `as_batch` gave the empty chunk a frame of padding.
        if output.dtype != features.dtype:
            output = output.to(features.dtype)
        return deliver(output, counts, state, checked, features.ndim == 3, return_lengths)

    @property
    def delay_frames(self) -> int | None:
        """How many frames ``stream`` holds back, or None if the layer cannot stream."""
        try:
            return self._look_ahead()
        except CannotStream:
            return None

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        """A subclass writes this to map a ``(batch, time, feature)`` tensor, whose padding may hold anything.

        The tensor is float32 or float64. Start with :func:`~torchheq.extend.sanitize` and end with
        :func:`~torchheq.extend.finish`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define transform(features, lengths).")

    def output_size(self, num_features: int) -> int:
        """A subclass writes this if the number of features changes."""
        return num_features

    _transform, _output_size = transform, output_size  # The package calls these. See `hooks`.

    def _check_chunk(self, features: Tensor) -> None:
        if self.num_features not in (None, features.shape[-1]):
            as_batch(features, None, self.num_features)  # For its error.
        self._look_ahead()
        self._require_fit()

    def _advance(self, batch: Batch) -> Batch:
        """Turn this layer's training batch into the next layer's. Parallel clean data is transformed as well."""
        twins = {name: self(twin, batch.lengths) for name, twin in batch.extras.items() if name == "clean"}
        return batch.with_features(self(batch.features, batch.lengths), **twins)

    def _is_customized(self) -> bool:
        """Whether a call does more than ``transform``, so that a layer around this one may take no shortcut."""
        return self._has_own_forward or has_forward_hooks(self)

    def _run_within(self, features: Tensor, lengths: Tensor) -> Tensor:
        """What a call gives for a checked batch. A layer that holds this one calls it."""
        return self(features, lengths) if self._is_customized() else self._transform(features, lengths)


class FrameLayer(FeatureLayer):
    """A layer that maps each frame on its own, and so streams with no state."""

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        return self._transform(features, lengths), lengths


def _stream_would_miss_transform(cls: type[FeatureLayer]) -> bool:
    """Whether a subclass changes the offline result of one of our layers, whose stream has code of its own."""
    has_own_code = cls._step not in (FeatureLayer._step, FrameLayer._step)
    return (
        has_own_code
        and hooks.is_ours(hooks.writer(cls, "_step"))
        and hooks.is_outdated(cls, "_step", "_transform")
    )


def _refuse_stream(self: FeatureLayer) -> NoReturn:
    raise CannotStream(
        f"{type(self).__name__} cannot stream, because its parent's way of streaming would leave out its own "
        "_transform. Extend torchheq.FeatureLayer, and write transform and transform_chunk."
    )
