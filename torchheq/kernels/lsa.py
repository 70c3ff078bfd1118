"""The log-spectral amplitude estimator's loop over frames, compiled so that it runs on many bins at once.

``functional.lsa`` has the same steps in torch, and the meaning of the constants.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numba import njit
from torch import Tensor

from torchheq.kernels.compiler import kernel

_ZERO, _ONE = np.float32(0), np.float32(1)
_TAYLOR = tuple(np.float32(1 / factorial) for factorial in (720, 120, 24, 6, 2, 1, 1))


@njit(inline="always")
def _horner(coefficients: tuple, argument: np.float32) -> np.float32:
    total = _ZERO
    for index in range(len(coefficients)):
        total = total * argument + coefficients[index]
    return total


@njit(inline="always")
def _decay(value: np.float32) -> np.float32:
    """``exp(-value)`` for 0 to 80, as a power of two times a Taylor series: libm's would not vectorize."""
    halvings = np.int32(value * np.float32(1 / np.log(2)) + np.float32(0.5))
    rest = np.float32(halvings) * np.float32(np.log(2)) - value
    return _horner(_TAYLOR, rest) * np.int32((127 - halvings) << 23).view(np.float32)


@kernel
def fill_gains(
    power: np.ndarray,
    noise: np.ndarray,
    speech: np.ndarray,
    gains: np.ndarray,
    constants: tuple,
    polynomial: tuple,
) -> None:
    """Fill ``gains``, and advance ``noise`` and ``speech`` in place. Everything is float32."""
    absence, prior_smoothing, prior_floor, least, most = constants[:5]
    noise_smoothing, speech_snr, credit, silence = constants[5:]
    odds, boost, speech_wiener = (
        absence / (_ONE - absence),
        _ONE / (_ONE - absence),
        speech_snr / (_ONE + speech_snr),
    )
    for row in range(power.shape[0]):
        noises, speeches = noise[row], speech[row]
        for time in range(power.shape[1]):
            frame, out = power[row, time], gains[row, time]
            for k in range(len(frame)):
                inverse = _ONE / noises[k]
                posterior = frame[k] * inverse
                prior = prior_smoothing * speeches[k] * inverse
                prior = (
                    max(prior + (_ONE - prior_smoothing) * max(posterior - _ONE, _ZERO), prior_floor) * boost
                )
                wiener = prior / (_ONE + prior)
                exponent = max(wiener * posterior, least)
                decay = _decay(min(exponent, most))
                exp_e1 = _ONE + decay * _horner(polynomial, exponent / (exponent + np.float32(6))) / exponent
                gain = min(wiener * np.sqrt(exp_e1), _ONE) / (_ONE + odds * (_ONE + prior) * decay)
                out[k] = gain
                speeches[k] = gain * gain * frame[k]

                presence = _ONE / (_ONE + (_ONE + speech_snr) * _decay(min(posterior * speech_wiener, most)))
                heard = (_ONE - presence) * frame[k] + presence * credit * noises[k]
                updated = noise_smoothing * noises[k] + (_ONE - noise_smoothing) * heard
                noises[k] = updated if frame[k] > silence else noises[k]


def lsa_gains(
    power: Tensor, noise: Tensor, speech: Tensor, constants: Sequence[float], polynomial: Sequence[float]
) -> tuple[Tensor, ...]:
    """Return the gains, and the noise and speech estimates after the last frame. There is no backward pass."""
    spectra = power.detach().contiguous().numpy()
    gains, state = np.empty_like(spectra), [tensor.detach().numpy().copy() for tensor in (noise, speech)]
    fill_gains(spectra, *state, gains, tuple(map(np.float32, constants)), tuple(map(np.float32, polynomial)))
    return tuple(map(torch.from_numpy, (gains, *state)))
