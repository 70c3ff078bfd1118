"""The distributions with which the report compares features, as quantiles at ``CURVE_CDF_VALUES``."""

import numpy as np

from torchheq.audio.curves import first_reference
from torchheq.audio.steps import Step

CURVE_CDF_VALUES = (np.arange(1000) + 0.5) / 1000


def quantiles(values: np.ndarray, cdf_values: np.ndarray) -> np.ndarray:
    return np.sort(values.T)[:, (cdf_values * len(values)).astype(int)].T


def finite(values: np.ndarray) -> np.ndarray:
    """The ``(frame, feature)`` values in float64, with each feature's median for those that are not finite."""
    masked = np.ma.masked_invalid(values.astype(np.float64))
    return np.where(np.isfinite(values), masked.data, np.ma.median(masked, axis=0).filled(0))


def scale(values: np.ndarray) -> np.ndarray:
    """Each feature's standard deviation, or infinity for a constant, which has no scale."""
    spread = values.std(axis=0)
    return np.where(spread <= 1e-6 * np.abs(values).max(axis=0), np.inf, spread)


def input_reference(steps: list[Step], sample: np.ndarray) -> tuple[np.ndarray, str]:
    """The quantiles with which the input is compared, in its own units, and what they are."""
    curve = first_reference(steps, sample.shape[1], CURVE_CDF_VALUES)
    if curve is None:
        return quantiles(finite(sample), CURVE_CDF_VALUES), "the distribution of this whole input"
    if steps[0].num_features:  # It was fitted, so its curve is on the scale of the input.
        return curve, "the method's reference"
    masked = np.ma.masked_invalid(sample.astype(np.float64))
    scaled = masked.mean(axis=0).filled(0) + masked.std(axis=0).filled(0) * curve
    return scaled, "a normal distribution with the mean and spread of this whole input"
