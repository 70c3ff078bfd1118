"""The gains of the log-spectral amplitude estimator, and the noise tracking behind them."""

import torch
from torch import Tensor

from torchheq.functional.ranks import uses_kernels
from torchheq.kernels import operators

ABSENCE = 0.2
PRIOR_SMOOTHING = 0.98
PRIOR_FLOOR = 10**-2.5
NOISE_SMOOTHING = 0.98
# The noise tracker weighs "noise alone" against "speech at 15 dB", with equal prior odds.
SPEECH_SNR = 10**1.5
# A bin that is taken for speech counts as this many times the noise. That is the mean of the noise peaks
# that are mistaken for speech, so steady noise is estimated without bias, and louder noise is caught up with.
SPEECH_CREDIT = 2.17
# Less power than this is digital silence: it is a tenth of the rounding noise of 24-bit samples.
SILENCE = 1e-14
# exp(-x) stops here, short of the subnormal numbers that slow a CPU.
MAX_EXPONENT = 60.0
MIN_EXPONENT = 1e-8
# v exp(E1(v)) = v + exp(-v) p(v / (v + 6)) to 3e-7 of its value. These are p's least-squares coefficients.
E1_POLYNOMIAL = (1.10751205, -0.46867847, -0.72728508, 0.11043347, 0.73748912, 0.5614595)


def exp_e1(values: Tensor) -> Tensor:
    """Compute ``exp(E1(values))`` for positive values, where ``E1`` is the exponential integral."""
    argument = values / (values + 6)
    polynomial = argument * E1_POLYNOMIAL[0] + E1_POLYNOMIAL[1]
    for coefficient in E1_POLYNOMIAL[2:]:
        polynomial = polynomial * argument + coefficient
    return 1 + _decay(values) * polynomial / values


def _decay(values: Tensor) -> Tensor:
    return torch.exp(-values.clamp_max(MAX_EXPONENT))


def lsa_gains(power: Tensor, noise: Tensor, speech: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Run the estimator over consecutive frames.

    Args:
        power: Noisy power spectra, shape ``(batch, time, bin)``.
        noise: Positive noise power before the first frame, shape ``(batch, bin)``.
        speech: Estimated speech power of the frame before the first, shape ``(batch, bin)``.

    Returns:
        Gains between 0 and 1 in the shape of ``power``, then ``noise`` and ``speech`` after the last frame.
    """
    needs_gradient = torch.is_grad_enabled() and any(part.requires_grad for part in (power, noise, speech))
    if uses_kernels(power) and power.dtype == torch.float32 and not needs_gradient:
        estimator = [ABSENCE, PRIOR_SMOOTHING, PRIOR_FLOOR, MIN_EXPONENT, MAX_EXPONENT]
        tracker = [NOISE_SMOOTHING, SPEECH_SNR, SPEECH_CREDIT, SILENCE]
        return operators.lsa_gains(power, noise, speech, estimator + tracker, E1_POLYNOMIAL)

    gains = []
    for frame in power.unbind(1):
        posterior = frame / noise
        prior = PRIOR_SMOOTHING * speech / noise + (1 - PRIOR_SMOOTHING) * (posterior - 1).clamp_min(0)
        prior = prior.clamp_min(PRIOR_FLOOR) / (1 - ABSENCE)
        wiener = 1 - 1 / (1 + prior)
        exponent = (wiener * posterior).clamp_min(MIN_EXPONENT)
        absence_odds = ABSENCE / (1 - ABSENCE) * (1 + prior) * _decay(exponent)
        gain = (wiener * exp_e1(exponent).sqrt()).clamp_max(1) / (1 + absence_odds)
        gains.append(gain)
        speech = gain.square() * frame

        presence = 1 / (1 + (1 + SPEECH_SNR) * _decay(posterior * (SPEECH_SNR / (1 + SPEECH_SNR))))
        heard = (1 - presence) * frame + presence * SPEECH_CREDIT * noise
        noise = torch.where(frame > SILENCE, NOISE_SMOOTHING * noise + (1 - NOISE_SMOOTHING) * heard, noise)
    return torch.stack(gains, 1), noise, speech
