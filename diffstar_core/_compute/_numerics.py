"""Small smooth functions that the equations share, safe under differentiation.

In float32 the exponential and the logarithm are polynomials good to 3e-7. They are most of the kernel's
work, and cost half of what XLA's own do, which also serve subnormal and infinite arguments.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

from ._compilation import tuned_jit

LN2 = math.log(2)
LN10 = math.log(10)
_LOG2_10 = math.log2(10)

TINY = 1e-30
"""Added to what may be exactly zero, before its logarithm is taken."""

NEAR_ZERO_ERROR = 5e-4
"""Relative, of `log2_of_rest` and `power_of_rest` in any precision."""
_MOST_TERMS = 9


def _traced_once(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Trace it once for each shape, not at each use. XLA inlines it, so the program is the same."""
    jitted = tuned_jit(function)
    return wraps(function)(lambda x: jitted(x) if isinstance(x, jax.core.Tracer) else function(x))


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _series(function: Callable, degree: int, low: float, high: float) -> list[float]:
    fit = Chebyshev.interpolate(function, degree, domain=[low, high])
    return np.asarray(fit.convert(kind=Polynomial).coef, float).tolist()


def _exp2_series(degree: int) -> list[float]:
    return _series(lambda x: np.expm1(x * math.log(2)) / x, degree, -0.5, 0.5001)


def _log_series(base: float, degree: int) -> list[float]:
    return _series(lambda x: np.log1p(x) / (x * math.log(base)), degree, 0.5**0.5 - 1, 2**0.5 - 1)


_EXP2_SERIES, _ROUGH_EXP2_SERIES = _exp2_series(4), _exp2_series(3)
_LOG10_SERIES, _ROUGH_LOG2_SERIES = _log_series(10, 7), _log_series(2, 5)
_COARSE_LOG2_SERIES = _log_series(2, 3)
_SQRT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))


def _split_exp2(x: Array, series: Sequence[float]) -> tuple[Array, Array]:
    """float32 (power of two, excess) such that 2^x = power * (1 + excess), for x from -127 to 126."""
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2^23 leaves the biased exponent in the lowest bits, with no conversion to an integer.
    bits = lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32) << 23
    return lax.bitcast_convert_type(bits, jnp.float32), (x - whole) * _horner(series, x - whole)


def _split_exp10(x: Array) -> tuple[Array, Array]:
    """The same for 10^x, which is held within 0 and 1e38."""
    return _split_exp2(lax.clamp(np.float32(-127), x * _LOG2_10, np.float32(126)), _EXP2_SERIES)


@jax.custom_jvp
@_traced_once
def exp10(x: Array) -> Array:
    """10^x."""
    if x.dtype != jnp.float32:
        return jnp.exp(LN10 * x)
    power, excess = _split_exp10(x)
    return power * (1 + excess)


@jax.custom_jvp
@_traced_once
def exp10m1(x: Array) -> Array:
    """10^x - 1, with all its digits near x = 0."""
    if x.dtype != jnp.float32:
        return jnp.expm1(LN10 * x)
    power, excess = _split_exp10(x)
    return power * excess + (power - 1)


@jax.custom_jvp
@_traced_once
def rough_exp2m1(x: Array) -> Array:
    """2^x - 1 to two parts in 10^5, for x from -127 to 126 only."""
    if x.dtype != jnp.float32:
        return jnp.expm1(LN2 * x)
    power, excess = _split_exp2(x, _ROUGH_EXP2_SERIES)
    return power * excess + (power - 1)


def _split_log(base: float, x: Array) -> tuple[Array, Array]:
    """float32 (exponent, excess) such that base + x = 2^exponent * (1 + excess), for a base of 0 or 1."""
    exponent = (lax.bitcast_convert_type(base + x, jnp.int32) - _SQRT_HALF_BITS) >> 23
    scale = lax.bitcast_convert_type((127 - exponent) << 23, jnp.float32)
    # A product, not a mask of the bits, so that a NaN stays one.
    return exponent.astype(x.dtype), x * scale + (scale - 1 if base else -1)


@jax.custom_jvp
@_traced_once
def log10(x: Array) -> Array:
    """log10 of a positive number that is neither subnormal nor infinite."""
    if x.dtype != jnp.float32:
        return jnp.log10(x)
    exponent, excess = _split_log(0, x)
    return excess * _horner(_LOG10_SERIES, excess) + exponent * (1 / _LOG2_10)


@jax.custom_jvp
@_traced_once
def rough_log2p1(x: Array) -> Array:
    """log2(1 + x) to two parts in 10^5, for x > -1."""
    if x.dtype != jnp.float32:
        return jnp.log1p(x) / LN2
    exponent, excess = _split_log(1, x)
    return excess * _horner(_ROUGH_LOG2_SERIES, excess) + exponent


@jax.custom_jvp
@_traced_once
def coarse_log2(x: Array) -> Array:
    """log2 of a positive number that is neither subnormal nor infinite, to within 3e-4."""
    if x.dtype != jnp.float32:
        return jnp.log2(x)
    exponent, excess = _split_log(0, x)
    return excess * _horner(_COARSE_LOG2_SERIES, excess) + exponent


exp10.defjvps(lambda dx, value, x: dx * (LN10 * value))
exp10m1.defjvps(lambda dx, value, x: dx * (LN10 * (value + 1)))
rough_exp2m1.defjvps(lambda dx, value, x: dx * (LN2 * (value + 1)))
log10.defjvps(lambda dx, value, x: dx / (LN10 * x))
coarse_log2.defjvps(lambda dx, value, x: dx / (LN2 * x))
rough_log2p1.defjvps(lambda dx, value, x: dx / (LN2 * (1 + x)))


def _near_zero(function: Callable, high: float) -> list[float] | None:
    """The shortest series for function(x) / x that meets `NEAR_ZERO_ERROR` from 0 to `high`, if one does."""
    x = np.linspace(1e-9, high, 50)
    # The first term is exact, and so is the whole where x is small.
    first = function(x[0]) / x[0]
    for degree in range(1, _MOST_TERMS):
        rest = np.polyfit(x[1:], (function(x[1:]) / x[1:] - first) / x[1:], degree - 1, w=x[1:])[::-1]
        series = [float(first), *rest.tolist()]
        if np.abs(Polynomial(series)(x) * x / function(x) - 1).max() < NEAR_ZERO_ERROR:
            return series
    return None


def log2_of_rest(x: Array, high: float) -> Array:
    """log2(1 - x) for x from 0 to `high` < 1. The lower that is, the fewer the operations."""
    series = _near_zero(lambda x: np.log1p(-x) / LN2, high)
    return x * _horner(series, x) if series else rough_log2p1(-x)


def power_of_rest(x: Array, power: float, high: float) -> Array:
    """(1 - x)^power - 1, likewise."""
    series = _near_zero(lambda x: np.expm1(power * np.log1p(-x)), high)
    return x * _horner(series, x) if series else rough_exp2m1(power * rough_log2p1(-x))


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    """1 / (1 + exp(-x))."""
    return 1 / (1 + exp10(x * (-1 / LN10)))


sigmoid.defjvps(lambda dx, value, x: dx * (value * (1 - value)))


def at_least(x: ArrayLike, floor: ArrayLike) -> Array:
    """`jnp.maximum` in one instruction for its five. Only a NaN in `x` is kept.

    It reads `x` twice, so never chain many: XLA's older emitters then compile for over ten minutes.
    """
    return jnp.where(x < floor, floor, x)  # type: ignore[operator]


def at_most(x: ArrayLike, ceiling: ArrayLike) -> Array:
    """The same for `jnp.minimum`."""
    return jnp.where(x > ceiling, ceiling, x)  # type: ignore[operator]


def real(x: ArrayLike) -> Array:
    """`x` as an array of JAX's default floating type."""
    return jnp.asarray(x, dtype=float)


@jax.custom_jvp
def triweight_cdf(y: ArrayLike) -> Array:
    """Integral of the triweight kernel of unit variance: 0 below y = -3, and 1 above y = 3."""
    y = jnp.clip(y, -3, 3)
    return 0.5 + y * _horner([35 / 96, -35 / 864, 7 / 2592, -5 / 69984], y * y)


triweight_cdf.defjvps(lambda dy, value, y: dy * (35 / 96 * at_least(1 - y * y / 9, 0) ** 3))


@cache
def gauss_legendre(order: int) -> tuple[tuple[float, float], ...]:
    """(node, weight) pairs of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return tuple(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))
