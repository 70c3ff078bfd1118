"""The numbers that define the operators, which every back end must share."""

from enum import IntEnum

# Below this a feature counts as constant: float32 could not hold the gradient of dividing by it.
MIN_VARIANCE = 1e-24
# With no more total weight than this, every frame is at the median.
MIN_MASS = 1e-30

# The blend's exponential is then within 1% of a straight line, which its formula reaches only as a limit.
MIN_CURVATURE = 0.02
# That exponential's mean and variance are taken over this many even CDF values.
BLEND_POINTS = 64

# A Gaussian's odds stop at exp(-this) of the highest. Many would otherwise be subnormal, which is slow.
MAX_LOG_ODDS = 50.0

# Every ridge has this many epsilons of the matrix's largest entry, which is just above its rounding error.
RIDGE_EPSILONS = 8
# Ties, as in digital silence, leave fewer distinct CDF values than terms. An adaptation's equations then say nothing of
# the curve's slope there, which the gradient needs. This share of the matrix's largest entry decides the slope in place
# of float32's rounding errors, and is the same in float64.
CURVE_RIDGE = 1.4e-5
# A ridge that suits the commonest class would hold a rare one still. So with classes it is this share of the weight.
CLASS_RIDGE = 1e-7

# To PHEQ's mixture, a frame's context is the frames at -4, -2, 0, 2 and 4 from it.
CONTEXT_REACH, CONTEXT_STEP = 4, 2
CONTEXT_FRAMES = 2 * CONTEXT_REACH // CONTEXT_STEP + 1

PREEMPHASIS = 0.97
KALDI_FLOOR = 2.0**-23  # Kaldi takes the logarithm of no energy below float32's epsilon.
NOTCH_POLE = 0.999  # Of ETSI's filter against a waveform's offset.


class Shape(IntEnum):
    """The reference curves that operators know, and what a feature's row of their table holds."""

    NORMAL = 0  # There is no table.
    SIGMOIDS = 1  # The coefficients of ``sigmoid_basis``.
    LEGENDRE = 2  # The coefficients of ``polynomial_basis``.
    LINES = 3  # The entries of ``read_table``.
    STEPS = 4  # The same, read as steps.
    KNOTS = 5  # The knots of ``interpolate``, then their values.


# The log-spectral amplitude estimator.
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

# The network for live audio.
SILENT = -15  # Log-mels under this are digital silence: the extractor's floor is -15.9.
SILENT_WEIGHT = 1e-6  # Above 0, so that a stream of digital silence has means too.
LIVE_DECAY = 1 - 1 / 300  # Its running means forget all but 1/e in 300 frames.
LIVE_DILATIONS = (1, 2, 4, 8, 16, 1)
