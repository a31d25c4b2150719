"""The delay between the accretion of gas and its turning into stars (Alarcon et al. 2023, section 3.4)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._halo_growth import ROLL_SHARPNESS, log_growth
from ._numerics import LN10, exp10, exp10m1, gauss_legendre, log10, log10p1, real, sigmoid, triweight_cdf
from ._params import HaloParams

DELAY_SCALE = 40.0
"""Consumption peaks at tau_cons^2 / DELAY_SCALE after accretion; all in Gyr."""

WINDOW_NODES = 5


def _window(tau_cons: Array) -> tuple[Array, Array]:
    """Half-width in Gyr of the triweight, and the share of it that lies after the gas has arrived."""
    delay = tau_cons**2 / DELAY_SCALE
    return tau_cons - delay, triweight_cdf(3 * delay / (tau_cons - delay))


def _triweight(x: Array) -> Array:
    """The triweight's shape at x half-widths from its end, as a product that keeps its digits there."""
    return (x * (2 - x)) ** 3


def _triweight_slope(x: Array) -> Array:
    return 6 * (x * (2 - x)) ** 2 * (1 - x)


def _triweight_area(x: Array) -> Array:
    return x**4 * (2 - x * (12 / 5 - x * (1 - x * (1 / 7))))


def _over_window(
    weight: Callable[[Array], Array],
    weight_slope: Callable[[Array], Array],
    tau_cons: Array,
    halo: HaloParams,
    t: Array,
    log_t0: ArrayLike,
    nodes: int,
) -> Array:
    """Integral of dMh/dt' * weight(half-widths left until that gas is used up), in units of 10^logm0.

    The rule spans just the times at which gas still in use was accreted, so t_peak is never inside it.
    It integrates by parts: the mass gained since t' is far smoother than the accretion rate, which is
    singular at t' = 0 and can have a narrow peak. Each difference is formed without a subtraction,
    because a short window gains only 1e-5 of the halo's mass.
    """
    per_width = 1 / _window(tau_cons)[0]
    newest = jnp.minimum(t, halo.t_peak)
    left = jnp.maximum(tau_cons - (t - newest), 0)
    length = jnp.minimum(left, newest)
    reach = length * jnp.maximum(1 / t, 1 / halo.t_peak)
    left, length = left * per_width, length * per_width

    log_newest = jnp.minimum(log10(t), log10(real(halo.t_peak)))
    log_mass, slope = log_growth(halo, log_newest, log_t0)
    roll = sigmoid(ROLL_SHARPNESS * (log_newest - halo.logtc))
    change = (real(halo.late_index) - halo.early_index) * roll
    index, bend, span = halo.early_index + change, change * (1 - roll), log_newest - log_t0

    # Nodes crowd towards the newest gas where the halo grows steeply, and towards the oldest where it has
    # levelled off. Any such map is exact in the limit; these numbers minimize the error of five nodes.
    skew, pinch = reach * (0.73 - 3.74 / (slope + 2.32)), reach * 0.23
    total = jnp.zeros(())
    for u, node_weight in gauss_legendre(nodes):
        back = (1 - u) - skew * (u * (1 - u)) - pinch * (u * (1 - u) * (1 - 2 * u))
        stretch = 1 + skew * (1 - 2 * u) + pinch * (1 - 6 * u + 6 * u * u)
        step = log10p1(-back * reach)
        unroll = exp10m1(ROLL_SHARPNESS / LN10 * step)
        gained = -exp10m1(index * step + bend * unroll / (1 + roll * unroll) * (span + step))
        total = total + node_weight * stretch * gained * weight_slope(left - back * length)
    return exp10(log_mass) * jnp.maximum(weight(left - length) + length * total, 0)


def consumed_gas_rate(tau_cons: ArrayLike, halo: HaloParams, t: ArrayLike, log_t0: ArrayLike) -> Array:
    """The accretion rate convolved with the consumption function, in 10^logm0 per Gyr, at `t` in Gyr."""
    width, share = _window(real(tau_cons))
    rate = _over_window(_triweight, _triweight_slope, real(tau_cons), halo, real(t), log_t0, WINDOW_NODES)
    return rate * (35 / 32 / (width * share))


def waiting_gas(tau_cons: ArrayLike, halo: HaloParams, t: ArrayLike, log_t0: ArrayLike) -> Array:
    """The accreted mass that the consumption function has yet to reach, in 10^logm0, at `t` in Gyr."""
    mass = _over_window(_triweight_area, _triweight, real(tau_cons), halo, real(t), log_t0, 2 * WINDOW_NODES)
    return mass * (35 / 32 / _window(real(tau_cons))[1])
