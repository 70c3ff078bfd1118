"""Least squares on a basis of exact ranks, without evaluating it at every value.

The features of an utterance of T frames all have the same T levels, and at most T more if there are ties. So one
small table of the basis serves them all, and their normal equations are products of its rows with the weights
summed at each level.

The loops take a run of utterances. Arrays for the frames are ``(feature, frame)``, with the utterances in turn and
no padding, and ``places`` says which of its utterance's columns of the ``(term, column)`` table each value has.
``frames`` and ``columns`` hold where each utterance starts, and last where the final one stops.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import threads
from torchheq.kernels.compiler import kernel

_VALUES_PER_THREAD = 1 << 16
_TURN = 32  # Tables are padded to a multiple of the values that one turn of a SIMD loop takes.


@kernel
def _locate(
    run: ndarray, levels: ndarray, frames: ndarray, places: ndarray, grids: ndarray, sizes: ndarray
) -> None:
    """From ``(batch, time, feature)`` levels k / 2T, list each utterance's distinct ones, and count them."""
    width = levels.shape[2]
    for index in run:
        start, time = frames[index], frames[index + 1] - frames[index]
        flat, slots = levels[index].ravel(), np.empty(time * width, np.uint32)
        for i in range(len(slots)):
            slots[i] = min(max(np.int32(np.float64(flat[i]) * (2 * time) + 0.5), 0), 2 * time - 1)
        numbers, count = np.zeros(2 * time, np.uint32), 0
        for i in range(len(slots)):
            numbers[slots[i]] = 1
        for slot in range(2 * time):
            if numbers[slot]:
                numbers[slot], grids[index, count] = count, slot / (2 * time)
                count += 1
        sizes[index] = -(-count // _TURN) * _TURN
        for f in range(width):
            target = places[f, start:]
            for t in range(time):
                target[t] = numbers[slots[np.uint64(t * width + f)]]


@kernel
def _own_table(tables: ndarray, start: int, stop: int) -> ndarray:
    """An utterance's columns, with a last row of ones."""
    table = np.empty((len(tables) + 1, stop - start), tables.dtype)
    for term in range(len(table)):
        for k in range(table.shape[1]):
            table[term, k] = tables[term, np.uint64(start + k)] if term < len(tables) else 1
    return table


@kernel
def _combine(
    run: ndarray,
    places: ndarray,
    frames: ndarray,
    tables: ndarray,
    columns: ndarray,
    coefficients: ndarray,
    output: ndarray,
    starts: ndarray,
    steps: tuple[int, int],
) -> None:
    """``output`` is flat, with its own ``starts``, and ``steps`` to the next feature and the next frame."""
    for index in run:
        table = _own_table(tables, columns[index], columns[index + 1])
        curve, start = np.empty(table.shape[1], table.dtype), frames[index]
        for f in range(len(places)):
            for k in range(len(curve)):
                curve[k] = 0
            for term in range(len(tables)):
                gain = coefficients[index, f, term]
                for k in range(len(curve)):
                    curve[k] += gain * table[term, k]
            first = starts[index] + f * steps[0]
            for t in range(frames[index + 1] - start):
                output[np.uint64(first + t * steps[1])] = curve[places[f, np.uint64(start + t)]]


@kernel
def _dots(table: ndarray, i: int, j: int, rows: ndarray) -> tuple[float, float, float, float]:
    """The product of two terms, times each of four rows. Sharing it among them halves the loads."""
    a = b = c = d = rows.dtype.type(0)
    for k in range(rows.shape[1]):
        product = table[i, k] * table[j, k]
        a += product * rows[0, k]
        b += product * rows[1, k]
        c += product * rows[2, k]
        d += product * rows[3, k]
    return a, b, c, d


@kernel
def _equations(
    run: ndarray,
    places: ndarray,
    frames: ndarray,
    tables: ndarray,
    columns: ndarray,
    weights: ndarray,
    targets: ndarray,
    gram: ndarray,
    rhs: ndarray,
    totals: ndarray,
) -> None:
    for index in run:
        table, size = _own_table(tables, columns[index], columns[index + 1]), len(tables)
        mass, pulls = np.empty((4, table.shape[1]), table.dtype), np.empty((4, table.shape[1]), table.dtype)
        for first in range(0, len(places), 4):
            count = min(4, len(places) - first)
            for n in range(4):
                for k in range(table.shape[1]):
                    mass[n, k] = pulls[n, k] = 0
            for n in range(count):
                f = np.uint64(first + n)
                for t in range(np.uint64(frames[index]), np.uint64(frames[index + 1])):
                    place = places[f, t]
                    mass[n, place] += weights[f, t]
                    pulls[n, place] += targets[f, t]
            for i in range(size):
                for j in range(i + 1):
                    sums = _dots(table, i, j, mass)
                    for n in range(count):
                        gram[index, first + n, i, j] = gram[index, first + n, j, i] = sums[n]
                sums = _dots(table, i, size, pulls)
                for n in range(count):
                    rhs[index, first + n, i, 0] = sums[n]
            sums = _dots(table, size, size, mass)
            for n in range(count):
                totals[index, first + n] = sums[n]


class RankBasis:
    """A basis at the exact ranks of a CPU batch that has no NaN. It passes no gradient.

    Values for each frame are *packed*: shape ``(frame, feature)``, with the utterances in turn and no padding.

    Args:
        basis: From levels ``(level,)`` to ``(level, term)``.
        levels: Shape ``(batch, time, feature)``, with at least one utterance.
        lengths: Frames in each utterance.
    """

    def __init__(self, basis: Callable[[Tensor], Tensor], levels: Tensor, lengths: Tensor) -> None:
        self._shape = batch, time, width = levels.shape
        self._frames = np.append(0, lengths.numpy().cumsum())
        self._places = np.empty((width, self._frames[-1]), np.uint32)
        values, sizes = levels.contiguous().numpy(), np.empty(batch, np.int64)
        grids = np.zeros((batch, 2 * time + _TURN), values.dtype)
        self._run(_locate, values, self._frames, self._places, grids, sizes)
        grid = np.concatenate([row[:size] for row, size in zip(grids, sizes, strict=True)])
        self._tables = basis(torch.from_numpy(grid)).T.contiguous().numpy()
        self._state = self._places, self._frames, self._tables, np.append(0, sizes.cumsum())

    def _run(self, loop: Callable[..., None], *arguments: object) -> None:
        count = max(1, min(torch.get_num_threads(), self._places.size // _VALUES_PER_THREAD))
        runs = [np.arange(first, self._shape[0], count) for first in range(count)]
        threads.run(lambda run: loop(run, *arguments), runs, count)

    def combine(self, coefficients: Tensor, *, packed: bool) -> Tensor:
        """Weigh the terms by ``(batch, feature, term)`` coefficients. If not packed, the padding is 0."""
        gains, (batch, time, width) = coefficients.detach().contiguous().numpy(), self._shape
        if packed:
            output, starts, steps = (
                np.empty(self._places.shape, gains.dtype),
                self._frames,
                (int(self._frames[-1]), 1),
            )
        else:
            output, starts, steps = (
                np.zeros(self._shape, gains.dtype),
                time * width * np.arange(batch),
                (1, width),
            )
        self._run(_combine, *self._state, gains, output.reshape(-1), starts, steps)
        return torch.from_numpy(output.T if packed else output)

    def normal_equations(self, weights: Tensor, weighted_targets: Tensor) -> tuple[Tensor, ...]:
        """``functional.solve.normal_equations`` of packed values, and each feature's sum of the weights."""
        (batch, _, width), size = self._shape, len(self._tables)
        w, y = (item.T.contiguous().numpy() for item in (weights, weighted_targets))
        results = [np.empty((batch, width, *shape), w.dtype) for shape in [(size, size), (size, 1), ()]]
        self._run(_equations, *self._state, w, y, *results)
        return tuple(map(torch.from_numpy, results))
