"""Large batches in pieces, on the CPU.

Work that makes many values for each frame, such as a score for each Gaussian, waits for memory if it takes a
whole batch at once, and is wasted on the padding. These functions cut a batch into pieces whose work arrays stay in
the cache. Other devices and traced graphs get the batch whole. ``width`` is about the number of values that the
work holds for each frame; work of many short steps gives a lower one, to get fewer and larger pieces.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchheq.backends.dispatch import takes_shortcuts
from torchheq.functional.masks import frame_mask

# Fewer would fit the cache better, but each call of torch has a fixed cost. Rows whose length is a power of two
# would compete for the same lines of the cache.
_VALUES = 15 << 14
_MIN_FRAMES = 80  # A matrix product over fewer is slow.
_LONG, _STRETCH = 8192, 1000  # Frames of a recording that is cut up, and at least in each of its stretches.


def _is_large(features: Tensor, width: int) -> bool:
    return takes_shortcuts(features) and features.shape[0] * features.shape[1] * width > _VALUES


def split_frames(frames: Tensor, width: int) -> tuple[Tensor, ...]:
    """Cut ``(..., time, feature)`` along time. ``width`` includes the leading axes."""
    return (
        frames.split(max(_MIN_FRAMES, _VALUES // max(1, width)), -2) if takes_shortcuts(frames) else (frames,)
    )


def split_if_long(frames: Tensor) -> tuple[Tensor, ...]:
    """Cut a long ``(batch, time, feature)`` into even stretches. Whole, each step would wait for fresh memory."""
    is_long = takes_shortcuts(frames) and frames.shape[1] > _LONG
    return frames.tensor_split(frames.shape[1] // _STRETCH, 1) if is_long else (frames,)


def with_margins(stretches: Sequence[Tensor], place: int, size: int) -> Tensor:
    """One stretch, with ``size`` frames of each neighbour around it, or zeros at the ends of the recording."""
    padded = torch.nn.functional.pad(stretches[place], (0, 0, size, size))
    if place > 0:
        padded[:, :size] = stretches[place - 1][:, -size:]
    if place + 1 < len(stretches):
        padded[:, -size:] = stretches[place + 1][:, :size]
    return padded


def map_frames(function: Callable[[Tensor], Tensor], features: Tensor, lengths: Tensor, width: int) -> Tensor:
    """Apply a function of single frames, ``(..., time, feature)``. The result's padding is arbitrary."""
    if not _is_large(features, width):
        return function(features)
    batch, time, _ = features.shape
    valid = frame_mask(lengths, time).flatten().nonzero()[:, 0]
    frames = features.flatten(0, 1).index_select(0, valid)
    results = torch.cat([function(piece) for piece in split_frames(frames, width)])
    return (
        results.new_zeros(batch * time, results.shape[1]).index_put_((valid,), results).view(batch, time, -1)
    )


def _groups(features: Tensor, lengths: Tensor, width: int) -> Iterator[tuple[list[int], Tensor, Tensor]]:
    """The indices, features and lengths of utterances of like length, padded to the longest of them only."""
    rows, sizes = features.unbind(), lengths.tolist()
    order, start = sorted(range(len(sizes)), key=lambda index: -sizes[index]), 0
    while start < len(order):
        time = max(1, sizes[order[start]])
        indices = order[start : start + max(1, _VALUES // (time * width))]
        yield indices, torch.stack([rows[index][:time] for index in indices]), lengths[indices]
        start += len(indices)


def map_groups(
    function: Callable[[Tensor, Tensor], Tensor], features: Tensor, lengths: Tensor, width: int
) -> Tensor:
    """Return ``function(features, lengths)``, which must treat each utterance alone and zero the padding."""
    # One utterance with no padding is one group.
    if not _is_large(features, width) or lengths.tolist() == [features.shape[1]]:
        return function(features, lengths)
    rows: dict[int, Tensor] = {}
    for indices, *group in _groups(features, lengths, width):
        rows.update(zip(indices, function(*group).unbind(), strict=True))
    # Assigning each group to its place would make the backward pass copy the whole batch for every group.
    batch, time, _ = features.shape
    zeros = rows[0].new_zeros(time, rows[0].shape[1])
    pieces = [piece for index in range(batch) for piece in (rows[index], zeros[len(rows[index]) :])]
    return torch.cat(pieces).view(batch, time, -1)


def map_utterances(
    function: Callable[[Tensor, Tensor], tuple[Tensor, ...]], features: Tensor, lengths: Tensor, width: int
) -> tuple[Tensor, ...]:
    """Like :func:`map_groups`, for several results that have a batch axis but no time."""
    if not _is_large(features, width):
        return function(features, lengths)
    order, results = [], []
    for indices, *group in _groups(features, lengths, width):
        order += indices
        results.append(function(*group))
    inverse = torch.tensor(order, device=features.device).argsort()
    return tuple(torch.cat(parts).index_select(0, inverse) for parts in zip(*results, strict=True))
