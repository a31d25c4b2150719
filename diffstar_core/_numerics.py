"""Small smooth functions that the equations share, safe under differentiation.

In float32 the exponential and the logarithm are polynomials good to 3e-7. They are most of the kernel's
work, and cost half of what XLA's own do, which also serve subnormal and infinite arguments.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

LN10 = math.log(10)
_LOG2_10 = math.log2(10)

TINY = 1e-30
"""Added to what may be exactly zero, before its logarithm is taken."""


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _series(function: Callable, degree: int, low: float, high: float) -> list[float]:
    fit = Chebyshev.interpolate(function, degree, domain=[low, high])
    return np.asarray(fit.convert(kind=Polynomial).coef, float).tolist()


_EXP2_SERIES = _series(lambda x: np.expm1(x * math.log(2)) / x, 4, -0.5, 0.5001)
_LOG10_SERIES = _series(lambda x: np.log1p(x) / (x * LN10), 7, 0.5**0.5 - 1, 2**0.5 - 1)
_SQRT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))


def _split_exp10(x: Array) -> tuple[Array, Array]:
    """float32 (power of two, excess) such that 10^x = power * (1 + excess), held within 0 and 1e38."""
    x = lax.clamp(np.float32(-127), x * _LOG2_10, np.float32(126))
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2^23 leaves the biased exponent in the lowest bits, with no conversion to an integer.
    bits = lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32) << 23
    return lax.bitcast_convert_type(bits, jnp.float32), (x - whole) * _horner(_EXP2_SERIES, x - whole)


@jax.custom_jvp
def exp10(x: Array) -> Array:
    """10^x."""
    if x.dtype != jnp.float32:
        return jnp.exp(LN10 * x)
    power, excess = _split_exp10(x)
    return power * (1 + excess)


@jax.custom_jvp
def exp10m1(x: Array) -> Array:
    """10^x - 1, with all its digits near x = 0."""
    if x.dtype != jnp.float32:
        return jnp.expm1(LN10 * x)
    power, excess = _split_exp10(x)
    return power * excess + (power - 1)


def _log10_of_sum(base: float, x: Array) -> Array:
    """float32 log10(base + x), for a base of 0 or 1."""
    exponent = (lax.bitcast_convert_type(base + x, jnp.int32) - _SQRT_HALF_BITS) >> 23
    scale = lax.bitcast_convert_type((127 - exponent) << 23, jnp.float32)
    # A product, not a mask of the bits, so that a NaN stays one.
    excess = x * scale + (scale - 1 if base else -1)
    return excess * _horner(_LOG10_SERIES, excess) + exponent.astype(x.dtype) * (1 / _LOG2_10)


@jax.custom_jvp
def log10(x: Array) -> Array:
    """log10 of a positive number that is neither subnormal nor infinite."""
    return _log10_of_sum(0, x) if x.dtype == jnp.float32 else jnp.log10(x)


@jax.custom_jvp
def log10p1(x: Array) -> Array:
    """log10(1 + x) for x > -1, with all its digits near x = 0."""
    return _log10_of_sum(1, x) if x.dtype == jnp.float32 else jnp.log1p(x) / LN10


exp10.defjvps(lambda dx, value, x: dx * (LN10 * value))
exp10m1.defjvps(lambda dx, value, x: dx * (LN10 * (value + 1)))
log10.defjvps(lambda dx, value, x: dx / (LN10 * x))
log10p1.defjvps(lambda dx, value, x: dx / (LN10 * (1 + x)))


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    """1 / (1 + exp(-x))."""
    return 1 / (1 + exp10(x * (-1 / LN10)))


sigmoid.defjvps(lambda dx, value, x: dx * (value * (1 - value)))


def real(x: ArrayLike) -> Array:
    """`x` as an array of JAX's default floating type."""
    return jnp.asarray(x, dtype=float)


def triweight_cdf(y: ArrayLike) -> Array:
    """Integral of the triweight kernel of unit variance: 0 below y = -3, and 1 above y = 3."""
    y = jnp.clip(y, -3, 3)
    return 0.5 + y * _horner([35 / 96, -35 / 864, 7 / 2592, -5 / 69984], y * y)


def gauss_legendre(order: int) -> list[tuple[float, float]]:
    """(node, weight) pairs of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return list(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))
