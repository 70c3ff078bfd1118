"""How every stage streams, be it an enhancer, an extractor or a layer.

A stage maps a chunk and its lengths to an output and its lengths, and keeps what it must remember in a ``Stream``.
Sizes in a graph, or on a device that must not be waited for, are upper bounds; only ``deliver`` trims to the true one.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, cast, overload

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.backends.devices import send
from torchheq.backends.dispatch import takes_shortcuts
from torchheq.backends.modes import is_captured, is_readable
from torchheq.compat.torch_names import promise_to_export
from torchheq.functional.masks import Lengths, frame_mask, full_precision, is_finite, is_surely_finite

if TYPE_CHECKING:
    from torchheq.core.module import Module

State = tuple[Tensor, ...]
Final = bool | Sequence[bool] | Tensor
# A count for each stream. Where all agree and can be read it is one int, since Python adds far sooner than torch.
Count = Any
Step = Callable[[Tensor, Tensor, "Stream"], tuple[Tensor, Tensor]]


class CannotStream(RuntimeError):
    """A stage needs input that has not yet arrived, and no fixed delay is enough."""

    @classmethod
    def because(cls, stage: object, advice: str) -> "CannotStream":
        return cls(
            f"{type(stage).__name__} cannot stream, because it needs input that has not yet arrived. {advice}"
        )


class Stream:
    """Holds the state of every stage while one chunk passes through them.

    Values have the shape ``(batch, time, ...)``, with at least one step of time. Their padding may hold anything.

    A stage with a fixed reach calls :meth:`slide`, one that cuts samples into frames :meth:`frames`, and one that
    holds other stages :meth:`through`. A recurrent one calls :meth:`recall` and then :meth:`replace`.

    Attributes:
        final: Which streams end with this chunk, as ``(batch,)`` booleans, or None if none does.
    """

    def __init__(self, state: Sequence[Tensor] | None, final: Tensor | None, can_read: bool = False) -> None:
        self.final = final
        self._can_read = can_read  # Whether Python may look at the counts.
        self._unread = None if state is None else list(state)
        self._kept: list[Tensor] = []

    def recall(self, start: Tensor) -> Tensor:
        """Return a tensor of the state, or ``start`` in a new stream. It has the batch first."""
        found = self._take(start, start.shape)
        self._keep((start if found is None else found).detach())  # A new object, by which `replace` knows it.
        return self._kept[-1]

    def replace(self, recalled: Tensor, value: Tensor) -> None:
        """Give the next chunk ``value`` in the place of a tensor that ``recall`` returned."""
        if value.shape != recalled.shape:
            raise ValueError(
                f"State keeps its size, so {tuple(recalled.shape)} cannot become {tuple(value.shape)}."
            )
        for index, kept in enumerate(self._kept):
            if kept is recalled:
                # A copy, since a view would keep a whole chunk alive, or change with the caller's buffer.
                self._kept[index] = value.detach().clone(memory_format=torch.contiguous_format)
                return
        raise ValueError("replace takes, once, the very tensor that recall returned.")

    def through(self, stage: "Module", values: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Pass a chunk through a module that is part of this one, and return its ``(output, lengths)``."""
        stage._check_chunk(values)
        return _as_pair(stage._step(values, lengths, self), stage)

    def slide(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        values: Tensor,
        lengths: Tensor,
        before: int,
        after: int,
        *,
        recursive: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Stream an offline ``function(values, lengths)`` that reads only so many steps before and after each one.

        The function sees the true start and end of a stream, so it treats them as it does offline.

        Args:
            function: Gives one output for each step of a padded batch.
            values: The chunk. NaN and infinities are refused, since offline their stand-ins come from the
                whole utterance. Where they cannot be looked for, in a graph or on a GPU, the output is NaN.
            lengths: New steps in each stream.
            before: How far back the function reads.
            after: How far ahead it reads, which is how many steps are held back.
            recursive: The steps before are its own outputs. It must then leave the first ``before`` and the last
                ``after`` steps of its input as they are.

        Returns:
            The steps that are now finished, and how many they are in each stream.
        """
        size, (batch, time, *rest) = before + after, values.shape
        past, held = self._take_or_zeros(values, (batch, size, *rest)), self._take_or_zeros(lengths, (batch,))
        joined, old, new = torch.cat([past, values], 1), self._count(held), self._count(lengths)
        total = old + new
        known, sizes = _excerpt(joined, size - old, size + time), _as_tensor(total, lengths)
        output = _require_finite(function(known, sizes), known, sizes)
        latest = _latest(output, total - size, size) if recursive else _latest(joined, new, size)
        self._kept.extend([latest, _recount(held, old, total - _positive(total - size))])

        start, stop = _positive(old - after), _positive(total - after)
        counts = (stop if self.final is None else torch.where(self.final, sizes, stop)) - start
        return _excerpt(output, start, _room(counts, time + after)), _as_tensor(counts, lengths)

    def frames(
        self,
        function: Callable[[Tensor], Tensor],
        samples: Tensor,
        lengths: Tensor,
        length: int,
        shift: int,
        *,
        before: int = 0,
    ) -> tuple[Tensor, Tensor]:
        """Stream an offline ``function(samples)`` that gives an output for each whole frame of a waveform.

        Args:
            function: Maps ``(batch, sample)`` to ``(batch, time, ...)``.
            samples: The chunk.
            lengths: New samples in each stream.
            length: Samples in a frame.
            shift: Samples between frames.
            before: Samples before a frame that the function reads too, as 0 at the start of a stream.

        Returns:
            The frames that are now whole, and how many they are in each stream.
        """
        spare = -(-before // shift)  # Frames that are computed again, only to lead up to the first new one.
        size, (batch, time) = length - 1 + spare * shift, samples.shape
        # The state is the last samples, and how many more are wanted before the next frame's last one.
        past, wanted = self._take_or_zeros(samples, (batch, size)), self._take(lengths, (batch,))
        if wanted is None:
            wanted = lengths.new_full((batch,), length - 1)
        joined, first, new = torch.cat([past, samples], 1), self._count(wanted), self._count(lengths)
        counts = _positive(new - first + (shift - 1)) // shift
        self._kept.extend([_latest(joined, new, size), _recount(wanted, first, first + counts * shift - new)])

        most = time // shift + 2  # Never 1, which a tracer would treat as a case of its own.
        if self._can_read or not is_captured():
            room = _room(counts, most)
            # A matrix product rounds fewer than four rows in another way, which would break the ties of equal frames.
            span = (max(room + spare, 4) - 1) * shift + length
        else:
            room, span = most, (most + spare - 1) * shift + length
        if isinstance(first, int) and first + span > size + time:
            joined = pad(joined, (0, first + span - size - time))
        output = function(_excerpt(joined, first, span))
        if not (self._can_read and output.shape[1] == room):
            output = output.narrow(1, spare, room)
        return output, _as_tensor(counts, lengths)

    def _count(self, counts: Tensor) -> Count:
        """The one value of ``counts`` if there is one to be read, or else ``counts``."""
        if self._can_read and len(values := set(counts.tolist())) == 1:
            return values.pop()
        return counts

    def _peek(self, like: Tensor, shape: tuple[int, ...]) -> Tensor | None:
        """The next tensor of the state, with the dtype and device of ``like``, or None in a new stream."""
        if self._unread is None:
            return None
        if not self._unread or self._unread[0].shape != shape:
            held = tuple(self._unread[0].shape) if self._unread else "nothing"
            raise ValueError(
                f"state must hold a tensor of shape {tuple(shape)} for this stage and chunk, but holds "
                f"{held}. Keep the batch size fixed, with length 0 for an idle stream, or start with state=None."
            )
        found = self._unread[0]
        if self._can_read and found.dtype == like.dtype and found.device == like.device:
            return found
        return found.to(like)

    def _take(self, like: Tensor, shape: tuple[int, ...]) -> Tensor | None:
        """``recall`` for an operator that makes the next state itself, which the caller passes to ``_keep``."""
        found = self._peek(like, shape)
        if self._unread:
            del self._unread[0]
        return found

    def _take_or_zeros(self, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        found = self._take(like, shape)
        return like.new_zeros(shape) if found is None else found

    def _keep(self, value: Tensor) -> None:
        self._kept.append(value)


class StreamMethod(Protocol):
    """The type of a module's ``stream``, whose result depends on ``return_lengths``."""

    @overload
    def __call__(
        self,
        chunk: Tensor,
        /,
        state: State | None = ...,
        final: Final = ...,
        *,
        lengths: Lengths = ...,
        return_lengths: Literal[False] = ...,
    ) -> tuple[Tensor, State]: ...

    @overload
    def __call__(
        self,
        chunk: Tensor,
        /,
        state: State | None = ...,
        final: Final = ...,
        *,
        lengths: Lengths = ...,
        return_lengths: Literal[True],
    ) -> tuple[Tensor, Tensor, State]: ...


def stream_method(method: Callable[..., tuple[Any, ...]]) -> StreamMethod:
    """Give a ``stream`` method its type. Such a method checks its chunk, then calls ``advance`` and ``deliver``."""
    return cast(StreamMethod, method)


def deliver(
    output: Tensor, counts: Tensor, state: State, lengths: Tensor, is_batch: bool, return_lengths: bool
) -> tuple[Any, ...]:
    """Turn what ``advance`` gave for a chunk of these ``lengths`` into what ``stream`` returns."""
    if counts is not lengths:
        output = trim(output, counts)
    if not is_batch:
        output = output[0]
    return (output, counts if is_batch else counts[0], state) if return_lengths else (output, state)


def advance(
    step: Step, values: Tensor, lengths: Tensor, state: Any, final: Final
) -> tuple[Tensor, Tensor, State]:
    """Run a checked chunk. Return the output with 0 in its padding, its lengths, and the next state."""
    if state is not None:
        _check_state(state)
    ended = None if final is False else _check_final(final, lengths)
    output, counts, following = run(step, values, lengths, state, ended)
    if ended is not None:
        following = restart(following, first_state(step, values), ended)
    return output, counts, following


def run(
    step: Step, values: Tensor, lengths: Tensor, state: Sequence[Tensor] | None, final: Tensor | None
) -> tuple[Tensor, Tensor, State]:
    """``advance``, for arguments that are right. The state of a stream that ends is left as it falls."""
    stream = Stream(state, final, takes_shortcuts(lengths))
    with full_precision(values.device.type):
        output, counts = _as_pair(step(values, lengths, stream), getattr(step, "__self__", step))
    if stream._unread:
        raise ValueError("state holds more tensors than these stages use. Start again with state=None.")
    if not isinstance(count := stream._count(counts), int) or count < output.shape[1]:
        output = torch.where(_spread(frame_mask(counts, output.shape[1]), output), output, 0)
    return output, counts, tuple(stream._kept)


def first_state(step: Step, like: Tensor) -> State:
    """The state in which streams start."""
    with torch.no_grad():
        lengths = like.new_zeros(like.shape[0], dtype=torch.int64)
        return run(step, torch.zeros_like(like[:, :1]), lengths, None, None)[2]


def restart(state: Sequence[Tensor], first: Sequence[Tensor], which: Tensor) -> State:
    """Put some streams of a batch back to their start."""
    return tuple(torch.where(_spread(which, old), new, old) for new, old in zip(first, state, strict=True))


def trim(output: Tensor, counts: Tensor) -> Tensor:
    """Cut off the frames that are padding in every stream. This waits for the device."""
    if counts.is_meta:
        return output
    if not is_captured():
        return _excerpt(output, 0, max(counts.tolist(), default=0))
    return output.index_select(1, torch.arange(counts.max().item(), device=output.device))


def _as_pair(result: Any, stage: object) -> tuple[Tensor, Tensor]:
    if not isinstance(result, tuple) or len(result) != 2:
        raise TypeError(f"{type(stage).__name__}.transform_chunk must return (output, lengths).")
    return result


def _latest(values: Tensor, starts: Count, size: int) -> Tensor:
    """An :func:`_excerpt` to keep in the state. It is a copy, since a view would keep a whole chunk alive."""
    values = values.detach()
    if isinstance(starts, int) and 0 <= starts <= values.shape[1] - size:
        return values.narrow_copy(1, starts, size)
    return _excerpt(values, starts, size)


def _recount(recalled: Tensor, old: Count, new: Count) -> Tensor:
    """The tensor that holds a count of the state, which has gone from ``old`` to ``new``."""
    return recalled if isinstance(new, int) and new == old else _as_tensor(new, recalled)


def _excerpt(values: Tensor, starts: Count, size: int) -> Tensor:
    """Take ``size`` steps of each row from its own start. Those beyond the ends hold anything."""
    if isinstance(starts, int):
        if 0 <= starts <= values.shape[1] - size:
            return values if size == values.shape[1] else values.narrow(1, starts, size)
        starts = torch.full(values.shape[:1], starts, device=values.device)
    index = (starts[:, None] + torch.arange(size, device=starts.device)).clamp(0, values.shape[1] - 1)
    return values.gather(1, _spread(index, values).expand(-1, -1, *values.shape[2:]))


def _spread(tensor: Tensor, like: Tensor) -> Tensor:
    """Append axes to ``tensor`` until it has those of ``like``."""
    return tensor[(..., *[None] * (like.ndim - tensor.ndim))]


def _as_tensor(counts: Count, like: Tensor) -> Tensor:
    return like.new_full(like.shape, counts) if isinstance(counts, int) else counts


def _positive(counts: Count) -> Count:
    return max(counts, 0) if isinstance(counts, int) else counts.clamp(min=0)


def _room(counts: Count, bound: int) -> int:
    """A size that holds each of ``counts``, and is not 0."""
    if isinstance(counts, int):
        return max(1, counts)
    # In an export, the bound would make the later stages work on several times the frames.
    if torch.compiler.is_exporting():
        size: int = counts.max().clamp(min=2).item()
        promise_to_export(size >= 2)
        return size
    return max([1, *counts.tolist()]) if takes_shortcuts(counts) else bound


def _require_finite(output: Tensor, values: Tensor, lengths: Tensor) -> Tensor:
    if is_surely_finite(values):
        return output
    spoilt = (_spread(frame_mask(lengths, values.shape[1]), values) & ~is_finite(values)).flatten(1).any(1)
    if not is_readable(spoilt):
        return torch.where(_spread(spoilt, output), torch.nan, output)
    if spoilt.any():
        raise ValueError(
            f"Stream {spoilt.tolist().index(True)} has a NaN or an infinity, which a stage that reads neighbouring "
            "frames cannot replace as it does offline. Replace it, as by torch.nan_to_num, or leave out the chunk."
        )
    return output


def _check_state(state: object) -> None:
    for item in state if isinstance(state, (tuple, list)) else [None]:
        if not isinstance(item, Tensor):
            raise TypeError(
                f"state must be None or the tuple that stream returned, but got a {type(state).__name__}. "
                "Call output, state = layer.stream(chunk, state), and pass lengths by keyword."
            )


def _check_final(final: Final, lengths: Tensor) -> Tensor | None:
    if final is True:
        return torch.ones_like(lengths, dtype=torch.bool)
    problem = f"final must be True, False or a boolean for each stream, shape ({len(lengths)},), but got"
    try:
        flags = final if isinstance(final, Tensor) else torch.as_tensor(final, device="cpu")
    except (TypeError, RuntimeError):
        raise TypeError(f"{problem} {final!r}.") from None
    if flags.dtype != torch.bool:
        raise TypeError(f"{problem} {flags.dtype}. Pass lengths by keyword.")
    if flags.shape not in ((), lengths.shape):
        raise ValueError(f"{problem} shape {tuple(flags.shape)}.")
    if is_readable(flags) and not flags.any():
        return None
    return send(flags, lengths.device, torch.bool, "final").expand(lengths.shape)
