"""``functional.blend`` in one call each way. On small batches, its dozens of torch calls cost more than ranking."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import threads
from torchheq.kernels.compiler import kernel
from torchheq.kernels.ranks import _VALUES_PER_THREAD, _array, _unwritten


@kernel
def _references(curvatures: ndarray, min_curvature: float, num_levels: int) -> ndarray:
    """Rows of c, the mean m, the scale 1 / s, and the derivatives in c of m and of the scale's logarithm."""
    result = np.empty((5, len(curvatures)))
    for f in range(len(curvatures)):
        c = min_curvature if abs(curvatures[f]) < min_curvature else np.float64(curvatures[f])
        mean, squares, slope, products = 0.0, 0.0, 0.0, 0.0
        for step in range(num_levels):
            level = (step + 0.5) / num_levels
            value = np.exp(c * level)
            mean += value / num_levels
            squares += value * value / num_levels
            slope += level * value / num_levels
            products += level * value * value / num_levels
        variance = squares - mean * mean
        result[0, f], result[1, f], result[2, f] = c, mean, np.sign(c) / np.sqrt(variance)
        result[3, f], result[4, f] = slope, (mean * slope - products) / variance
    return result


@kernel
def _standardize(utterance: ndarray, min_variance: float) -> tuple[ndarray, ndarray, ndarray]:
    """Return the utterance after CMVN, and each feature's 1 / deviation and number of finite values."""
    length, width = utterance.shape
    low, high = np.full(width, np.inf), np.full(width, -np.inf)
    count, mean, scale = np.zeros(width), np.zeros(width), np.zeros(width)
    for t in range(length):
        for f in range(width):
            value = utterance[t, f]
            finite = abs(value) < np.inf
            low[f] = value if finite and value < low[f] else low[f]
            high[f] = value if finite and value > high[f] else high[f]
            count[f] += finite
            mean[f] += value if finite else 0.0
    for f in range(width):
        mean[f] /= max(count[f], 1)
    for t in range(length):
        for f in range(width):
            deviation = utterance[t, f] - mean[f]
            scale[f] += deviation * deviation if abs(deviation) < np.inf else 0.0
    for f in range(width):
        if low[f] < high[f] and scale[f] / count[f] > min_variance:
            scale[f] = np.sqrt(count[f] / scale[f])
        else:
            low[f] = high[f] = scale[f] = 0.0
    result = np.empty_like(utterance)
    for t in range(length):
        for f in range(width):
            value = utterance[t, f]
            value = low[f] if value < low[f] else high[f] if value > high[f] else value
            result[t, f] = (value - mean[f]) * scale[f]
    return result, scale, count


@kernel
def _mix(
    utterance: ndarray, references: ndarray, shares: ndarray, min_variance: float, output: ndarray
) -> None:
    """``output`` comes in as exp(c u)."""
    standard = _standardize(utterance, min_variance)[0]
    mean, scale = references[1], references[2]
    for t in range(utterance.shape[0]):
        for f in range(utterance.shape[1]):
            equalized = (output[t, f] - mean[f]) * scale[f]
            output[t, f] = shares[f] * equalized + (1 - shares[f]) * standard[t, f]


@kernel
def _gradients(
    utterance: ndarray,
    levels: ndarray,
    incoming: ndarray,
    references: ndarray,
    shares: ndarray,
    min_variance: float,
    to_features: ndarray,
    to_levels: ndarray,
    to_settings: ndarray,
) -> None:
    """``to_levels`` comes in as exp(c u). ``to_features`` may be empty."""
    standard, inverse, count = _standardize(utterance, min_variance)
    length, width = utterance.shape
    # Sums over the frames of the incoming gradient times 1, z, exp(c u) and u exp(c u).
    plain, by_standard, by_curve, by_slope = np.zeros((4, width))
    gain = shares * references[2]
    steepness = gain * references[0]
    for t in range(length):
        for f in range(width):
            present, grad = not np.isnan(standard[t, f]), np.float64(incoming[t, f])
            product = grad * to_levels[t, f] if present else 0.0
            plain[f] += grad if present else 0.0
            by_standard[f] += grad * standard[t, f] if present else 0.0
            by_curve[f] += product
            by_slope[f] += product * levels[t, f] if present else 0.0
            to_levels[t, f] = product * steepness[f]
    for f in range(width):
        centred = by_curve[f] - references[1, f] * plain[f]
        to_settings[0, f] = gain[f] * (by_slope[f] - references[3, f] * plain[f] + references[4, f] * centred)
        to_settings[1, f] = references[2, f] * centred - by_standard[f]
    for t in range(len(to_features)):
        for f in range(width):
            change = incoming[t, f] - (plain[f] + standard[t, f] * by_standard[f]) / count[f]
            to_features[t, f] = (1 - shares[f]) * inverse[f] * change if abs(utterance[t, f]) < np.inf else 0


@kernel
def _exponents(levels: ndarray, curvatures: ndarray, output: ndarray) -> None:
    for t in range(levels.shape[0]):
        for f in range(levels.shape[1]):
            output[t, f] = levels[t, f] * curvatures[f]


def _curve(levels: ndarray, references: ndarray, output: ndarray) -> ndarray:
    _exponents(levels, references[0], output)
    return np.exp(output, out=output)  # NumPy's exp is vectorized; Numba's is not.


def blend(
    features: Tensor,
    levels: Tensor,
    lengths: Tensor,
    curvatures: Tensor,
    shares: Tensor,
    min_curvature: float,
    num_levels: int,
    min_variance: float,
) -> Tensor:
    """Return the blend of the reference at ``levels`` and the standardized ``features``."""
    x, u, b, sizes = _array(features), _array(levels), _array(shares), lengths.tolist()
    references, output = _references(_array(curvatures), min_curvature, num_levels), _unwritten(x, lengths)

    def work(index: int) -> None:
        frames = index, slice(sizes[index])
        _mix(x[frames], references, b, min_variance, _curve(u[frames], references, output[frames]))

    threads.run(work, range(len(x)), x.size // _VALUES_PER_THREAD)
    return torch.from_numpy(output)


def blend_backward(
    grad: Tensor,
    features: Tensor,
    levels: Tensor,
    lengths: Tensor,
    curvatures: Tensor,
    shares: Tensor,
    features_need_grad: bool,
    min_curvature: float,
    num_levels: int,
    min_variance: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients of the features (if needed), the levels, and the stacked curvatures and shares."""
    x, u, b, incoming, sizes = *map(_array, (features, levels, shares, grad)), lengths.tolist()
    references = _references(_array(curvatures), min_curvature, num_levels)
    to_features = _unwritten(x if features_need_grad else x[:, :0], lengths)
    to_levels, to_settings = _unwritten(x, lengths), np.empty((len(x), 2, x.shape[2]))

    def work(index: int) -> None:
        frames = index, slice(sizes[index])
        outputs = to_features[frames], _curve(u[frames], references, to_levels[frames]), to_settings[index]
        _gradients(x[frames], u[frames], incoming[frames], references, b, min_variance, *outputs)

    threads.run(work, range(len(x)), x.size // _VALUES_PER_THREAD)
    total = to_settings.sum(0).astype(x.dtype)
    return torch.from_numpy(to_features), torch.from_numpy(to_levels), torch.from_numpy(total)
