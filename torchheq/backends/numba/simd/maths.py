"""Elementary functions of lanes, to about the precision of their dtype. The C library's take one value at a time."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from torchheq.backends.numba.simd.compiler import for_each_dtype, inline
from torchheq.backends.numba.simd.lanes import Lanes, absolute, like, reinterpret, where

FAR = 80.0  # exp2(-FAR) counts as 0. Subnormal numbers are slow, and this leaves room for a product.
LOG2_E = 1 / math.log(2)


@inline
def clamp(value: Lanes, low: Any, high: Any) -> Lanes:
    """NaN becomes ``low``, so the result is safe as an index."""
    value = where(value > low, value, low)
    return where(value < high, value, high)


@inline
def is_finite(value: Lanes) -> Lanes:
    """As NumPy's."""
    return absolute(value) < np.inf


@inline
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """An even number of coefficients, highest first. Taking them in pairs halves the chain of waits."""
    total, square = x * coefficients[0] + coefficients[1], x * x
    for index in range(2, len(coefficients), 2):
        total = total * square + (x * coefficients[index] + coefficients[index + 1])
    return total


@for_each_dtype
def exp(info: np.finfo) -> Callable[[Lanes], Lanes]:
    """For arguments from -87 to 87: a power of two, times a Taylor series in what remains."""
    digits = info.nmant
    series = tuple(1 / math.factorial(n) for n in range(6 if info.bits == 32 else 14, 0, -1))
    # Adding this rounds to a whole number, and leaves it in the lowest bits as a biased exponent.
    rounder = 1.5 * 2.0**digits + info.maxexp - 1

    def function(x: Lanes) -> Lanes:
        shifted = x * (1 / math.log(2)) + rounder
        twos = shifted - rounder
        rest = (x - twos * 0.693359375) + twos * 2.1219444005469058e-4  # log 2, in two parts
        return (1 + rest * _polynomial(rest, series)) * reinterpret(reinterpret(shifted) << digits)

    return function


@for_each_dtype
def exp2(info: np.finfo) -> Callable[[Lanes], Lanes]:
    """2 to a power from -120 to 120, in fewer steps than :func:`exp`. It is exactly 1 at 0."""
    digits, rounder = info.nmant, 1.5 * 2.0**info.nmant
    # An even number of points leaves out 0, where the quotient is not defined.
    fit = Chebyshev.interpolate(lambda x: np.expm1(x * math.log(2)) / x, 11, [-0.5, 0.5])
    series = (*fit.cutdeg(4 if info.bits == 32 else 10).convert(kind=Polynomial).coef[::-1].tolist(), 1.0)

    def function(x: Lanes) -> Lanes:
        shifted = x + rounder
        rest, total = x - (shifted - rounder), like(series[0], x)
        for index in range(1, len(series)):  # Horner's rule needs the fewest instructions and registers.
            total = total * rest + series[index]
        return reinterpret(reinterpret(total) + (reinterpret(shifted) << digits))

    return function


@for_each_dtype
def log(info: np.finfo) -> Callable[[Lanes], Lanes]:
    """For positive normal numbers: a power of two, and the series of 2 atanh((m - 1) / (m + 1)) for the rest."""
    digits, series = info.nmant, tuple(2 / (2 * n + 1) for n in reversed(range(4 if info.bits == 32 else 10)))

    def function(x: Lanes) -> Lanes:
        twos = (reinterpret(x) - reinterpret(like(math.sqrt(0.5), x))) >> digits
        rest = reinterpret(reinterpret(x) - (twos << digits))
        ratio = (rest - 1) / (rest + 1)
        return like(twos, x) * math.log(2) + ratio * _polynomial(ratio * ratio, series)

    return function


@for_each_dtype
def normal_quantile(info: np.finfo) -> Callable[[Lanes, Lanes], Lanes]:
    """The quantile at ``below / total``, which keeps its digits in both tails and stops eps / 2 from the ends.

    With x = 2 level - 1, quantile / x is a smooth function of w = -log(1 - x^2), and nearly a polynomial in
    1 / (w + shift).
    """
    smallest = float(info.eps) * (2 - float(info.eps))
    shift = -math.log(smallest) / 1.5

    def ratio(argument: np.ndarray) -> np.ndarray:
        w = 1 / argument - shift
        x = np.sqrt(-np.expm1(-w))
        return -np.vectorize(NormalDist().inv_cdf)(np.exp(-w) / (2 + 2 * x)) / x

    fit = Chebyshev.interpolate(ratio, 13 if info.bits == 32 else 35, [0.4 / shift, 1 / shift])
    offset, scale = map(float, fit.mapparms())
    series = tuple(fit.convert(fit.domain, Polynomial).coef[::-1].tolist())

    def function(below: Lanes, total: Lanes) -> Lanes:
        above, inverse = total - below, 1 / total
        argument = scale / (shift - log(clamp(below * above * (4 * inverse * inverse), smallest, 1))) + offset
        return (below - above) * inverse * _polynomial(argument, series)

    return function
