"""What ``fit`` is given, checked and put in one form: a re-iterable of padded batches."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchheq.backends.devices import float64_device, piece_size
from torchheq.core.frames import CHUNK_VALUES, Frames, Tensors, frame_keys, utterance_keys
from torchheq.functional.masks import as_batch, frame_mask

logger = logging.getLogger(__name__)

_END: Any = object()
_EDGE = 20  # Frames past the end of the speech that a window, deltas or a convolution may still disturb.


@dataclass(frozen=True)
class Batch:
    """One padded batch of the training data.

    Attributes:
        features: Shape ``(batch, time, feature)``.
        lengths: Frames in each utterance, shape ``(batch,)``.
        extras: Whatever ``fit`` was given as ``"labels"`` or ``"clean"``, with shape ``(batch, time, ...)``.
        keys: A hash of each utterance, which decides the frames that are sampled from it.
    """

    features: Tensor
    lengths: Tensor
    extras: Mapping[str, Tensor]
    keys: Tensor

    def with_features(self, features: Tensor, **extras: Tensor) -> "Batch":
        """The same utterances, with other features and any extras added or replaced."""
        return replace(self, features=features, extras={**self.extras, **extras})


@dataclass(frozen=True)
class TrainingData:
    """What ``learn`` is given: this process's share of the training set.

    Each call of ``batches()`` reads it again, and yields a :class:`Batch` at a time. Most layers need only
    :meth:`frames`.
    """

    batches: Callable[[], Iterator[Batch]]
    keywords: frozenset[str]
    seed: int
    distributed: bool

    def map(self, function: Callable[[Batch], Batch]) -> "TrainingData":
        """The same data with ``function`` applied to each batch as it is read."""
        return replace(self, batches=lambda: map(function, self.batches()))

    def frames(self, select: Callable[[Batch], Tensors] = lambda batch: (batch.features,)) -> Frames:
        """The unpadded frames of the ``(batch, time, ...)`` tensors that ``select`` makes of each batch."""

        def chunks() -> Iterator[Tensors]:
            for batch in self.batches():
                _, time, width = batch.features.shape
                valid = frame_mask(batch.lengths, time)
                columns = frame_keys(batch.keys, time, self.seed), *select(batch)
                size = max(1, piece_size(CHUNK_VALUES, valid.device) // width)
                yield from zip(*(column[valid].split(size) for column in columns), strict=True)

        return Frames(chunks, self.distributed)


def training_data(
    data: Iterable[Any],
    extras: Mapping[str, Iterable[Any]],
    *,
    num_features: int | None,
    device: torch.device | None,
    seed: int,
    distributed: bool,
) -> TrainingData:
    """Wrap the arguments of ``fit``. Batches move to ``device``, or with None stay where they are."""
    single = getattr(data, "ndim", None) == 2 or is_pair(data)
    sources = {name: [source] if single else source for name, source in {"data": data, **extras}.items()}
    for name, source in sources.items():
        if isinstance(source, Iterator):
            raise TypeError(
                f"{name} is a {type(source).__name__}, which can be read only once, but fitting may take "
                "several passes. Pass a list, a DataLoader or an object whose __iter__ starts again."
            )
        if isinstance(source, str | bytes | Mapping) or not (
            hasattr(source, "__iter__") or hasattr(source, "__getitem__")
        ):
            raise TypeError(
                f"{name} must hold one array per utterance, or padded batches, but is a {type(source).__name__}."
            )

    is_checked = False

    def items() -> Iterator[tuple[Tensor, ...]]:
        nonlocal is_checked
        width, doubts, has_zero, index = num_features, 0, False, 0
        for index, row in enumerate(zip_longest(*sources.values(), fillvalue=_END)):
            try:
                item = _check_item(dict(zip(sources, row, strict=True)), width)
            except (TypeError, ValueError) as error:
                raise type(error)(f"Item {index} of the training data: {error}") from None
            width = item[1].shape[2]
            if not is_checked and _cuts_off_speech(item[1], item[0]):
                doubts, has_zero = doubts + 1, has_zero or not item[0].all()
            yield item
        if 2 * doubts > index + 1:
            _doubt_lengths(has_zero)
        is_checked = True

    def batches() -> Iterator[Batch]:
        for group in _grouped(items(), device):
            place = float64_device(device or group[0][1].device)  # Sums need float64.
            lengths, features, *others = (tensor.to(place) for tensor in _collate(group))
            keys = utterance_keys(features, lengths)
            yield Batch(features, lengths, dict(zip(extras, others, strict=True)), keys)

    merging = distributed and torch.distributed.is_available() and torch.distributed.is_initialized()
    return TrainingData(batches, frozenset(extras), seed, merging)


def is_pair(item: Any) -> bool:
    """Whether ``item`` is ``(padded, lengths)`` rather than, say, a list of two utterances."""
    if not isinstance(item, tuple | list) or len(item) != 2 or getattr(item[0], "ndim", 0) < 2:
        return False
    return item[1] is None or getattr(item[1], "ndim", 1) < 2


def as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, Mapping) or (isinstance(value, tuple | list) and any(map(torch.is_tensor, value))):
        raise TypeError(
            f"expected a (time, feature) array or a (features, lengths) pair, but got a {type(value).__name__} "
            f"of {len(value)} entries. Pick those two out of each batch."
        )
    array = np.asarray(value)
    if array.dtype.kind in "OSU":
        raise TypeError(
            f"expected an array of numbers, but got one of dtype {array.dtype}. Read files first, and turn "
            "phone names into labels with torchheq.manner_labels."
        )
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def _check_item(row: Mapping[str, Any], num_features: int | None) -> tuple[Tensor, ...]:
    """Return lengths, then features and each extra as ``(batch, time, ...)``."""
    for name, value in row.items():
        if value is _END:
            raise ValueError(
                f"{name} has ended early. Give {' and '.join(row)} one item each, in the same order."
            )
    pairs = {name: value if is_pair(value) else (value, None) for name, value in row.items()}
    features, given = pairs.pop("data")
    features = as_tensor(features)
    batch, lengths = as_batch(features, given, num_features)
    item = [lengths, batch[:, : features.shape[-2]]]
    for name, (value, own_lengths) in pairs.items():
        extra = as_tensor(value)
        shape = features.shape if name == "clean" else features.shape[:-1]
        if extra.shape != shape:
            raise ValueError(
                f"{name} has shape {tuple(extra.shape)}, but features of shape {tuple(features.shape)} need "
                f"{tuple(shape)}. They must line up frame by frame, in the same order."
            )
        if own_lengths is not None and torch.as_tensor(own_lengths).flatten().tolist() != lengths.tolist():
            raise ValueError(
                f"the lengths of {name} differ from those of the features. Do not shuffle either."
            )
        if name == "labels" and extra.is_floating_point() and extra.numel():
            raise TypeError(f"labels must be integers, one class per frame, but has dtype {extra.dtype}.")
        extra = extra.to(batch.dtype if name == "clean" else torch.int64)
        item.append(extra if features.ndim == 3 else extra[None])
    return tuple(item)


def _cuts_off_speech(features: Tensor, lengths: Tensor) -> bool:
    """Whether frames go on changing long after a batch's longest utterance has ended, as padding does not."""
    if not len(lengths):
        return False
    longest = int(lengths.max())
    tail = features[:, longest:]
    if tail.shape[1] <= min(longest, _EDGE):
        return False
    changes = (tail.diff(dim=1).abs() > 0).any(2).sum(1)
    return bool((changes > min(tail.shape[1] // 2, _EDGE)).any())


def _doubt_lengths(has_zero: bool) -> None:
    """Padding may hold noise, so this is an error only if some length is also 0, as a class label often is."""
    message = (
        "The second entry of each batch is read as lengths in frames, but most batches hold changing features far "
        "beyond their longest length. If those numbers are class labels, pass (features, lengths) or "
        "(features, None) in their place; in FitLayer, by select=. If they are lengths, cut each batch to its longest."
    )
    if has_zero:
        raise ValueError(message)
    logger.warning(message)


def _grouped(
    items: Iterator[tuple[Tensor, ...]], device: torch.device | None
) -> Iterator[list[tuple[Tensor, ...]]]:
    """Gather small items until their padded size reaches a chunk. Items with no frames are dropped."""
    group: list[tuple[Tensor, ...]] = []
    count = longest = 0
    for item in items:
        batch, time, width = item[1].shape
        limit = piece_size(CHUNK_VALUES, float64_device(device or item[1].device))
        if group and (count + batch) * max(longest, time) * width > limit:
            yield group
            group, count, longest = [], 0, 0
        if batch and time:
            group.append(item)
            count, longest = count + batch, max(longest, time)
    if group:
        yield group


def _collate(group: list[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    if len(group) == 1:
        return group[0]
    lengths, *columns = zip(*group, strict=True)
    padded = (
        pad_sequence([row for batch in column for row in batch], batch_first=True) for column in columns
    )
    return torch.cat(lengths), *padded
