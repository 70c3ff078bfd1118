"""The two mergeable summaries of a stream of frames from which every fit is built: totals and a sample.

Neither depends on the order of the utterances or on how they are shared among processes, and every process
ends with the same result.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchheq.functional.masks import frame_mask

Tensors = tuple[Tensor, ...]

CHUNK_VALUES = 1 << 17  # Feature values handled at a time, on the CPU.
_EMPTY = "Cannot fit: the training data has no usable frames. It is empty, or {}."


@dataclass(frozen=True)
class Frames:
    """The training frames without their padding, as :meth:`TrainingData.frames` gives them.

    They are read again in chunks on each pass, so they never lie in memory together. A chunk holds a random key
    for each frame, and then the ``(frame, ...)`` tensors that were selected, by default just the features.
    """

    chunks: Callable[[], Iterator[Tensors]]
    distributed: bool
    why_unusable: str = "every frame has a NaN or infinity"

    def finite(self) -> "Frames":
        """Keep only the frames in which every value is finite."""

        def keep(chunk: Tensors) -> Tensors:
            good = torch.stack([column[..., None].isfinite().flatten(1).all(1) for column in chunk]).all(0)
            return tuple(column[good] for column in chunk)

        return replace(self, chunks=lambda: map(keep, self.chunks()))

    def total(self, statistic: Callable[..., Tensors], maxima: Sequence[int] = ()) -> Tensors:
        """Sum ``statistic(*tensors)`` over all chunks and processes, in float64, in one pass.

        ``statistic`` takes a chunk's tensors, and returns a tuple of sums over its frames. For the entries of
        that tuple whose indices are in ``maxima``, the maximum is kept instead of the sum.
        """
        totals: list[Tensor] = []
        for keys, *columns in self.chunks():
            if not len(keys):
                continue
            parts = [part.double() for part in statistic(*columns)]
            for index, total in enumerate(totals):
                parts[index] = torch.maximum(total, parts[index]) if index in maxima else total + parts[index]
            totals = parts
        if self.distributed:
            totals = _all_reduce(totals, maxima)
        if not totals:
            raise ValueError(_EMPTY.format(self.why_unusable))
        return tuple(totals)

    def sample(self, size: int) -> Tensors:
        """Draw up to ``size`` frames uniformly, in random order and in one pass. Those with the lowest keys win."""
        reservoir = _Reservoir(size)
        for chunk in self.chunks():
            reservoir.add(chunk)
        kept = reservoir.lowest()
        if self.distributed:
            kept = _all_sample(kept, size)
        if not kept or not len(kept[0]):
            raise ValueError(_EMPTY.format(self.why_unusable))
        return kept[1:]


class _Reservoir:
    """The rows with the lowest keys so far, in arrays that are allocated once.

    A list of each chunk's chosen rows would grow with the corpus, and its small tensors would split the heap.
    """

    def __init__(self, size: int) -> None:
        self.size, self.capacity, self.count = size, size + size // 4 + 1, 0
        self.limit, self.columns = torch.iinfo(torch.int64).max, list[Tensor]()

    def add(self, chunk: Tensors) -> None:
        columns = self.columns or [part.new_empty(self.capacity, *part.shape[1:]) for part in chunk]
        self.columns = [
            column.to(torch.promote_types(column.dtype, part.dtype))
            for column, part in zip(columns, chunk, strict=True)
        ]
        wanted = (chunk[0] <= self.limit).nonzero()[:, 0]
        while len(wanted):
            room = self.capacity - self.count
            self._append(tuple(part[wanted[:room]] for part in chunk))
            wanted = wanted[room:]
            if self.count == self.capacity:
                kept = self.lowest()
                self.count, self.limit = 0, int(kept[0][-1])
                self._append(kept)

    def lowest(self) -> Tensors:
        if not self.columns:
            return ()
        order = self.columns[0][: self.count].argsort(stable=True)[: self.size]
        return tuple(column[order] for column in self.columns)

    def _append(self, rows: Tensors) -> None:
        for column, part in zip(self.columns, rows, strict=True):
            column[self.count : self.count + len(part)] = part
        self.count += len(rows[0])


def utterance_keys(features: Tensor, lengths: Tensor) -> Tensor:
    """Identify utterances by their length and where some features peak, which rounding does not change."""
    valid = frame_mask(lengths, features.shape[1])[..., None]
    peaks = torch.where(valid, features[..., :8], -torch.inf).argmax(1)
    return _mix(_mix(_mix(peaks) + torch.arange(peaks.shape[1], device=peaks.device)).sum(1) + lengths)


def frame_keys(keys: Tensor, num_frames: int, seed: int) -> Tensor:
    """Give each frame of the utterances with these keys a pseudo-random number."""
    return _mix(_mix(keys + seed % 2**63)[:, None] + torch.arange(num_frames, device=keys.device))


def _mix(x: Tensor) -> Tensor:
    """Scramble int64 values, with the multipliers of SplitMix64."""
    for multiplier in (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64):
        x = (x ^ ((x >> 31) & 0x1FFFFFFFF)) * multiplier
    return x ^ ((x >> 31) & 0x1FFFFFFFF)


def _lowest(chunks: list[Tensors], size: int) -> Tensors:
    if not chunks:
        return ()
    columns = [torch.cat(parts) for parts in zip(*chunks, strict=True)]
    order = columns[0].argsort(stable=True)[:size]
    return tuple(column[order] for column in columns)


def _all_gather(value: Any) -> list[Any]:
    gathered = [None] * dist.get_world_size()
    dist.all_gather_object(gathered, value)
    return gathered


def _home(tensors: Sequence[Tensor], kinds: Sequence[str | None]) -> torch.device:
    """Where this process's data is. One with none takes the kind of device that the others have."""
    return tensors[0].device if tensors else torch.device(next(filter(None, kinds), "cpu"))


def _kind(tensors: Sequence[Tensor]) -> str | None:
    return tensors[0].device.type if tensors else None


def _wire(home: torch.device) -> torch.device:
    """Where sums travel. Every process must choose the same back end, so the group decides, and not the data.

    They are small, so the CPU will do. NCCL would also refuse two processes on one GPU.
    """
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    kind = "cpu" if "cpu" in kinds else kinds[0]
    return home if home.type == kind else torch.device(kind)


def _all_reduce(totals: list[Tensor], maxima: Sequence[int]) -> list[Tensor]:
    own = tuple(tuple(total.shape) for total in totals), _kind(totals)
    layouts, kinds = zip(*_all_gather(own), strict=True)
    known = set(filter(None, layouts))
    if len(known) > 1:
        raise ValueError("The processes are fitting different layers or different numbers of features.")
    home, merged = _home(totals, kinds), []
    for index, shape in enumerate(known.pop() if known else ()):
        neutral, operation = (-torch.inf, dist.ReduceOp.MAX) if index in maxima else (0.0, dist.ReduceOp.SUM)
        total = totals[index] if totals else torch.full(shape, neutral, dtype=torch.float64)
        total = total.contiguous().to(_wire(home))
        dist.all_reduce(total, operation)
        merged.append(total.to(home))
    return merged


def _all_sample(kept: Tensors, size: int) -> Tensors:
    """Agree on the highest key first, so that only the chosen frames travel."""
    device, kept = _home(kept, _all_gather(_kind(kept))), tuple(column.cpu() for column in kept)
    chosen = _lowest([keys for keys in _all_gather(kept[:1]) if keys], size)
    if kept and len(kept[0]):
        kept = tuple(column[kept[0] <= chosen[0][-1]] for column in kept)
    return tuple(column.to(device) for column in _lowest([part for part in _all_gather(kept) if part], size))
