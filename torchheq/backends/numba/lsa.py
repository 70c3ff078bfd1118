"""The log-spectral amplitude estimator's recursion on the CPU, and its reverse. See ``functional.lsa``.

The loop over bins is the inner one: each step of a single bin would wait for the one before.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import (
    ABSENCE,
    E1_POLYNOMIAL,
    MAX_EXPONENT,
    MIN_EXPONENT,
    NOISE_SMOOTHING,
    PRIOR_FLOOR,
    PRIOR_SMOOTHING,
    SILENCE,
    SPEECH_CREDIT,
    SPEECH_SNR,
)
from torchheq.backends.numba.simd import threads
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import inline, kernel
from torchheq.backends.numba.simd.lanes import (
    LANES,
    Lanes,
    like,
    load,
    sqrt,
    store,
    where,
)
from torchheq.backends.numba.simd.maths import exp

_ODDS, _SPEECH_WIENER = ABSENCE / (1 - ABSENCE), SPEECH_SNR / (1 + SPEECH_SNR)
_E1_SLOPE = tuple(np.polyder(E1_POLYNOMIAL).tolist())


@inline
def _horner(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    total = like(coefficients[0], x)
    for index in range(1, len(coefficients)):
        total = total * x + coefficients[index]
    return total


@inline
def _decay(value: Lanes) -> Lanes:
    return exp(0 - where(value > MAX_EXPONENT, MAX_EXPONENT, value))


@inline
def _estimate(frame: Lanes, noise: Lanes, speech: Lanes) -> tuple:
    """The gain and the presence of speech, and then the steps that lead to them."""
    inverse = 1 / noise
    posterior = frame * inverse
    raw = PRIOR_SMOOTHING * speech * inverse + (1 - PRIOR_SMOOTHING) * where(posterior < 1, 0, posterior - 1)
    prior = where(raw < PRIOR_FLOOR, PRIOR_FLOOR, raw) * (1 / (1 - ABSENCE))
    wiener = prior / (1 + prior)
    exponent = where(wiener * posterior < MIN_EXPONENT, MIN_EXPONENT, wiener * posterior)
    decay, ratio = _decay(exponent), _horner(exponent / (exponent + 6), E1_POLYNOMIAL) / exponent
    root, doubt = sqrt(1 + decay * ratio), 1 / (1 + _ODDS * (1 + prior) * decay)
    gain = where(wiener * root > 1, 1, wiener * root) * doubt
    absent = (1 + SPEECH_SNR) * _decay(posterior * _SPEECH_WIENER)
    steps = inverse, posterior, raw, prior, wiener, exponent, decay, ratio, root, doubt, absent
    return gain, 1 / (1 + absent), steps


@kernel
def _advance(power: ndarray, state: ndarray, gains: ndarray, history: ndarray) -> None:
    """Advance one utterance's ``state``, the noise and the speech. ``history`` gets it before each frame."""
    for t in range(len(power)):
        for first in range(0, power.shape[1], LANES):
            frame, noise, speech = load(power, t, first), load(state, 0, first), load(state, 1, first)
            if len(history):
                store(history, 2 * t, first, noise)
                store(history, 2 * t + 1, first, speech)
            gain, presence, _ = _estimate(frame, noise, speech)
            heard = (1 - presence) * frame + presence * SPEECH_CREDIT * noise
            following = NOISE_SMOOTHING * noise + (1 - NOISE_SMOOTHING) * heard
            store(gains, t, first, gain)
            store(state, 0, first, where(frame > SILENCE, following, noise))
            store(state, 1, first, gain * gain * frame)


@kernel
def _retreat(power: ndarray, history: ndarray, incoming: ndarray, state: ndarray, to_power: ndarray) -> None:
    """Carry the gradient of the last ``state`` back to the first."""
    for t in range(len(power) - 1, -1, -1):
        for first in range(0, power.shape[1], LANES):
            frame, noise = load(power, t, first), load(history, 2 * t, first)
            speech = load(history, 2 * t + 1, first)
            gain, presence, steps = _estimate(frame, noise, speech)
            inverse, posterior, raw, prior, wiener, exponent, decay, ratio, root, doubt, absent = steps
            decay = where(exponent > MAX_EXPONENT, 0, decay)  # Its products would be subnormal.
            absent = where(posterior * _SPEECH_WIENER > MAX_EXPONENT, 0, absent)

            to_noise, to_speech = load(state, 0, first), load(state, 1, first)
            to_heard = where(frame > SILENCE, (1 - NOISE_SMOOTHING) * to_noise, 0)
            to_noise += to_heard * (presence * SPEECH_CREDIT - 1)
            to_frame = to_speech * gain * gain + to_heard * (1 - presence)
            to_posterior = to_heard * (SPEECH_CREDIT * noise - frame) * presence * presence * absent
            to_posterior *= _SPEECH_WIENER

            to_gain = (load(incoming, t, first) + 2 * to_speech * gain * frame) * doubt
            to_amplitude, to_odds = where(wiener * root > 1, 0, to_gain), 0 - to_gain * gain * _ODDS * decay
            reach = 1 / (exponent + 6)
            bend = (6 * reach * reach * _horner(exponent * reach, _E1_SLOPE) - ratio) / exponent - ratio
            to_exponent = to_amplitude * wiener * decay * bend / (2 * root) - to_odds * (1 + prior)
            to_exponent = where(wiener * posterior < MIN_EXPONENT, 0, to_exponent)
            to_wiener, rest = to_amplitude * root + to_exponent * posterior, 1 / (1 + prior)
            to_raw = where(raw < PRIOR_FLOOR, 0, (to_odds + to_wiener * rest * rest) * (1 / (1 - ABSENCE)))
            to_posterior += to_exponent * wiener + where(posterior < 1, 0, (1 - PRIOR_SMOOTHING) * to_raw)
            to_speech = to_raw * PRIOR_SMOOTHING * inverse
            store(to_power, t, first, to_frame + to_posterior * inverse)
            store(state, 0, first, to_noise - (to_posterior * posterior + to_speech * speech) * inverse)
            store(state, 1, first, to_speech)


def _run(loop: Any, *batched: ndarray) -> None:
    def work(rows: ndarray) -> None:
        for index in rows:
            loop(*(item[index] for item in batched))

    count = threads.available(batched[0].size >> 15)
    threads.run(work, np.array_split(np.arange(len(batched[0])), count), count)


def forward(power: Tensor, noise: Tensor, speech: Tensor, keep: bool) -> tuple[Tensor, ...]:
    x, state = array(power), np.stack([array(noise), array(speech)], 1)
    gains, history = np.empty_like(x), np.empty((len(x), 2 * x.shape[1] * keep, x.shape[2]), x.dtype)
    _run(_advance, x, state, gains, history)
    return tuple(map(torch.from_numpy, (gains, state[:, 0].copy(), state[:, 1].copy(), history)[: 3 + keep]))


def kept(power: Tensor, *_: Any) -> list[Tensor]:
    """The noise and the speech before each frame."""
    return [power.new_empty(power.shape[0], 2 * power.shape[1], power.shape[2])]


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    x, state = array(inputs[0]), np.stack([array(grads[1]), array(grads[2])], 1)
    to_power = np.empty_like(x)
    _run(_retreat, x, array(kept[0]), array(grads[0]), state, to_power)
    results = map(torch.from_numpy, (to_power, state[:, 0].copy(), state[:, 1].copy()))
    return dict(zip(("power", "noise", "speech"), results, strict=True))
