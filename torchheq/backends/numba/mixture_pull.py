"""A mixture's pull on each value on the CPU, and its gradient. Padding costs nothing."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import blocks, mixtures
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel, step
from torchheq.backends.numba.simd.lanes import (
    get,
    like,
    put,
    where,
)
from torchheq.backends.numba.simd.mixtures import TASK
from torchheq.backends.numba.simd.products import TILE, multiply, new_tile

GRADIENTS = ("frames",)


@kernel
def _pull(
    tasks: ndarray, matrices: ndarray, origins: ndarray, frames: ndarray, given: tuple, results: tuple
) -> None:
    (lengths, moments, penalty), (weights, targets), (_, time, width) = given, results, frames.shape
    powers, shares = new_tile(matrices.shape[2], frames), new_tile(matrices.shape[1], frames)
    sums = new_tile(2 * width, frames)
    means = sums.reshape(-1, TILE)
    for index, part in tasks:
        start, stop = part * TASK, min((part + 1) * TASK, time)
        end = max(start, min(stop, lengths[index]))
        for first in range(start, end, TILE):
            last = min(first + TILE, end)
            mixtures.weigh(matrices[0], origins[0], frames[index, first:last], powers, shares)
            multiply(moments, shares, sums, False)
            for row in range(2 * width):
                put(sums, row, get(sums, row) - get(sums, 2 * width + row) * get(powers, row))
                put(sums, 2 * width + row, get(sums, 2 * width + row) + penalty)
            _transpose(means[:width], targets[index, first:last])
            _transpose(means[width:], weights[index, first:last])
        blocks.clear_padding(weights[index, :stop], end, 0)
        blocks.clear_padding(targets[index, :stop], end, 0)


@step
def _transpose(source: ndarray, target: ndarray) -> None:
    """Copy as much of the transpose as both have."""
    for i in range(min(target.shape[0], source.shape[1])):
        for j in range(min(target.shape[1], source.shape[0])):
            target[i, j] = source[j, i]


@kernel
def _gradient(
    tasks: ndarray, matrices: ndarray, origins: ndarray, frames: ndarray, given: tuple, output: ndarray
) -> None:
    (lengths, moments, to_weights, to_targets), (_, time, width) = given, frames.shape
    size, by_gaussian, by_power = matrices.shape[1], moments.T.copy(), matrices[0].T[: 2 * width].copy()
    powers, shares, scores = new_tile(2 * width + 1, frames), new_tile(size, frames), new_tile(size, frames)
    grads, sums, result = new_tile(2 * width, frames), new_tile(2 * width, frames), new_tile(width, frames)
    columns = grads.reshape(-1, TILE)
    for index, part in tasks:
        start, stop = part * TASK, min((part + 1) * TASK, time)
        end = max(start, min(stop, lengths[index]))
        for first in range(start, end, TILE):
            last = min(first + TILE, end)
            mixtures.weigh(matrices[0], origins[0], frames[index, first:last], powers, shares)
            _transpose(to_targets[index, first:last], columns[:width])
            _transpose(to_weights[index, first:last], columns[width:])
            for row in range(2 * width):
                put(grads, 2 * width + row, get(grads, 2 * width + row) - get(grads, row) * get(powers, row))
            multiply(by_gaussian, grads, scores, False)
            for half in range(2):
                mean = like(0, scores)
                for row in range(half, 2 * size, 2):
                    mean += get(shares, row) * get(scores, row)
                for row in range(half, 2 * size, 2):
                    share = get(shares, row)
                    put(scores, row, where(share > 1e-20, share, 0) * (get(scores, row) - mean))
            multiply(by_power, scores, sums, False)
            multiply(moments[width:], shares, result, False)
            for row in range(2 * width):
                through = get(sums, row) + 2 * get(powers, row) * get(sums, 2 * width + row)
                put(result, row, through - get(grads, row) * get(result, row))
            _transpose(result.reshape(-1, TILE), output[index, first:last])
        blocks.clear_padding(output[index, :stop], end, 0)


def _moments(matrix: Tensor, scale: Tensor) -> ndarray:
    gains = array(scale)
    return (array(matrix)[:, : 2 * len(gains)] * np.concatenate([gains, -2 * gains])).T.copy()


def forward(
    frames: Tensor, lengths: Tensor, matrix: Tensor, origin: Tensor, scale: Tensor, penalty: float
) -> tuple[Tensor, ...]:
    moments = _moments(matrix, scale)
    results = tuple(blocks.empty(frames.shape, moments.dtype) for _ in range(2))
    mixtures.run(_pull, frames, matrix[None], origin[None], (array(lengths), moments, penalty), results)
    return tuple(map(torch.from_numpy, results))


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    frames, lengths, matrix, origin, scale, _ = inputs
    given = array(lengths), _moments(matrix, scale), *map(array, grads)
    output = blocks.empty(frames.shape, given[1].dtype)
    mixtures.run(_gradient, frames, matrix[None], origin[None], given, output)
    return {"frames": torch.from_numpy(output)}
