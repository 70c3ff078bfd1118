"""Ranks on the CPU: cutting a batch into blocks, sorting them and calling the compiled loops."""

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import loops, threads

_BLOCK_VALUES = 1 << 16  # A block's work arrays should stay in the second-level cache,
_MIN_BLOCK = 16  # but it takes whole cache lines of each frame.
_VALUES_PER_THREAD = 1 << 16  # Less work does not pay for a thread while torch's own are still spinning.

Block = tuple[int, int, int, int]  # utterance, its length, first feature, one past the last feature


def _array(tensor: Tensor) -> ndarray:
    return tensor.detach().contiguous().numpy()


def _for_each_block(work: Callable[[Block], None], features: ndarray, lengths: Tensor) -> None:
    _, time, width = features.shape
    blocks, total = [], 0
    for index, length in enumerate(lengths.tolist()):
        if not 0 <= length <= time:  # The loops check no bounds.
            raise ValueError(f"lengths[{index}] is {length}, but features has {time} frames.")
        if length:
            step = _MIN_BLOCK * max(1, _BLOCK_VALUES // (length * _MIN_BLOCK))
            blocks += [(index, length, first, min(first + step, width)) for first in range(0, width, step)]
            total += length * width
    threads.run(work, blocks, total // _VALUES_PER_THREAD)


def _unwritten(features: ndarray, lengths: Tensor) -> ndarray:
    """An output whose padding is 0 and whose frames are left for the threads to touch first."""
    output = np.empty_like(features)
    for utterance, length in zip(output, lengths.tolist(), strict=True):
        utterance[length:] = 0
    return output


def _sort(features: ndarray, block: Block) -> tuple[ndarray, ndarray]:
    index, length, first, stop = block
    if features.dtype == np.float64:  # No room for the frame in a key.
        values = features[index, :length, first:stop].T.copy()
        order = values.argsort().astype(np.int32)
        values.sort()
        return values, order
    keys = np.empty((stop - first, length), np.int64)
    loops.pack(features[index].view(np.int32), first, keys)
    keys.sort()
    bits, order = np.empty(keys.shape, np.int32), np.empty(keys.shape, np.int32)
    loops.unpack(keys, bits, order)
    return bits.view(np.float32), order


def _decays(values: ndarray, temperature: ndarray, min_variance: float) -> tuple[ndarray, ndarray]:
    decays, spreads = np.empty_like(values), np.empty((len(values), 5))
    loops.log_decays(values, temperature, min_variance, decays, spreads)
    return np.exp(decays, out=decays), spreads  # NumPy's exp is vectorized; Numba's is not.


def _weights(weights: Tensor | None, features: ndarray) -> ndarray:
    return np.empty((len(features), 0), features.dtype) if weights is None else _array(weights)


def look_up(features: Tensor, lengths: Tensor, table: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each value by row ``starts[utterance] + 2 * rank - 1`` of ``table``; flag utterances with NaN."""
    x, entries, offsets = _array(features), _array(table), starts.tolist()
    output, missing = _unwritten(x, lengths), np.zeros(len(x), bool)

    def work(block: Block) -> None:
        index, _, first, _ = block
        values, order = _sort(x, block)
        rows = np.empty_like(values)
        if loops.look_up(values, order, entries[offsets[index] :], first, rows):
            missing[index] = True
        loops.write(rows, first, output[index])

    _for_each_block(work, x, lengths)
    return torch.from_numpy(output), torch.from_numpy(missing)


def cdf(
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    temperature: Tensor | None,
    keep_order: bool,
    min_variance: float,
    min_mass: float,
) -> tuple[Tensor, Tensor]:
    """Return the CDF values and, if kept, the ``(batch, feature, time)`` order for the backward pass."""
    x = _array(features)
    batch, time, width = x.shape
    mass = _weights(weights, x)
    softness = np.zeros(width, x.dtype) if temperature is None else _array(temperature)
    output = _unwritten(x, lengths)
    orders = np.empty((batch, width, time if keep_order else 0), np.int32)
    orders[lengths.numpy() == 0] = 0

    def work(block: Block) -> None:
        index, length, first, stop = block
        values, order = _sort(x, block)
        decays, _ = _decays(values, softness[first:stop], min_variance)
        rows = np.empty_like(values)
        loops.levels(values, order, decays, mass[index], min_mass, rows)
        loops.write(rows, first, output[index])
        if keep_order:
            orders[index, first:stop, :length] = order
            orders[index, first:stop, length:] = 0

    _for_each_block(work, x, lengths)
    return torch.from_numpy(output), torch.from_numpy(orders)


def cdf_backward(
    grad: Tensor,
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    temperature: Tensor,
    order: Tensor,
    weights_need_grad: bool,
    min_variance: float,
    min_mass: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients of the features, the weights (if needed) and the logarithm of the temperature."""
    x, incoming, orders, softness = _array(features), _array(grad), _array(order), _array(temperature)
    batch, time, width = x.shape
    mass = _weights(weights, x)
    to_features = _unwritten(x, lengths)
    to_weights = np.zeros((batch, width, time if weights_need_grad else 0), x.dtype)
    to_log_temperature = np.zeros((batch, width), x.dtype)

    def work(block: Block) -> None:
        index, length, first, stop = block
        frames, (values, rows) = orders[index, first:stop], np.empty((2, stop - first, length), x.dtype)
        loops.gather(x[index], first, frames, values)
        decays, spreads = _decays(values, softness[first:stop], min_variance)
        loops.read(incoming[index], first, rows)
        outputs = rows, to_weights[index, first:stop], to_log_temperature[index, first:stop]
        loops.gradients(values, frames, decays, spreads, mass[index], min_mass, *outputs)
        loops.write(rows, first, to_features[index])

    _for_each_block(work, x, lengths)
    return (
        torch.from_numpy(to_features),
        torch.from_numpy(to_weights.sum(1)),
        torch.from_numpy(to_log_temperature.sum(0)),
    )
