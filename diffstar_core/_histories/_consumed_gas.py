"""The halo's accretion rate convolved with the consumption function, by a rule of four nodes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._compute import (
    LN2,
    LN10,
    at_least,
    at_most,
    exp10,
    gauss_legendre,
    log2_of_rest,
    log10,
    power_of_rest,
    real,
    rough_exp2m1,
    stored,
)
from .._equations import (
    BOUNDS,
    ROLL_SHARPNESS,
    Growth,
    HaloParams,
    consumption_area,
    consumption_shape,
    consumption_slope,
    consumption_window,
    growth_at,
)

KNEE = 1.47
LEAST_SLOPE = BOUNDS["late_index"][0]


class Node(NamedTuple):
    """Its place, as a share of the window back from the newest gas, and its weight.

    Each is that of Gauss and Legendre, plus a coefficient for each of `_leanings`.
    """

    back: Sequence[float]
    weight: Sequence[float]


_DRIFTS = (
    ((-0.0277, 0.1156, 0.0015), (0.0595, -0.2882, -0.0002)),
    ((-0.0736, 0.4843, -0.0089), (0.0114, -0.3516, 0.0181)),
    ((-0.0382, 0.6373, -0.0214), (-0.0680, 0.0933, 0.0004)),
    ((0.0157, 0.3421, -0.0089), (-0.0239, 0.4213, -0.0168)),
)
"""Nodes crowd towards the newest gas where the halo grows steeply, and towards the oldest where it has
levelled off. These numbers and `KNEE` were fitted to a converged rule, over the box of parameters."""
QUICK_RULE = [
    Node((1 - u, *back), (share, *weight))
    for (u, share), (back, weight) in zip(gauss_legendre(4), _DRIFTS, strict=True)
]
FINE_RULE = [Node((1 - u,), (share,)) for u, share in gauss_legendre(12)]


def _leanings(reach: Any, slope: Any, length: Any) -> tuple[Any, ...]:
    """They vanish with the window's `reach` over the time, where the integrand becomes a polynomial."""
    return reach, reach / (slope + KNEE), reach * length


def _farthest(node: Node) -> float:
    """The largest share of the time that it can lie back."""
    terms = (_leanings(1.0, LEAST_SLOPE, length) for length in (0.0, 2.0))
    return max(node.back[0] + sum(np.multiply(node.back[1:], own[: len(node.back) - 1])) for own in terms)


def _over_window(
    weight: Callable[[Array], Array],
    weight_slope: Callable[[Array], Array],
    rule: Sequence[Node],
    width: Array,
    tau_cons: Array,
    t_peak: Array,
    t: Array,
    growth: Growth,
) -> Array:
    """Integral of dMh/dt' * weight(half-widths left until that gas is used up), in units of Mh(t).

    The rule spans just the times at which gas still in use was accreted, so t_peak is never inside it.
    It integrates by parts: the mass gained since t' is far smoother than the accretion rate, which is
    singular at t' = 0 and can have a narrow peak. Each difference is formed without a subtraction,
    because a short window gains only 1e-5 of the halo's mass.
    """
    per_width, per_t_peak = stored((1 / width, 1 / t_peak))
    newest = jnp.minimum(t, t_peak)
    left = at_least(tau_cons - (t - newest), 0)
    length = at_most(left, newest)
    reach = length * jnp.maximum(1 / t, per_t_peak)
    left, length = left * per_width, length * per_width

    leanings = _leanings(reach, at_least(growth.slope, LEAST_SLOPE), length)
    span, total = growth.span * (LN10 / LN2), jnp.zeros(())
    for node in rule:
        back, share = (sum((c * x for c, x in zip(own[1:], leanings, strict=False)), own[0]) for own in node)
        gone, most = back * reach, _farthest(node)
        step, unroll = log2_of_rest(gone, most), power_of_rest(gone, ROLL_SHARPNESS / LN10, most)
        shrink = growth.exponent * step + growth.bend * unroll / (1 + growth.roll * unroll) * (span + step)
        total -= share * rough_exp2m1(at_least(shrink, -127)) * weight_slope(left - back * length)
    return at_least(weight(left - length) + length * total, 0)


def consumption_rate(tau_cons: Array, t_peak: Array, t: Array, growth: Growth) -> Array:
    """The accretion rate convolved with the consumption function, in Mh(t) per Gyr, at `t` in Gyr.

    `growth` is the `stopped_growth` at those times.
    """
    width, share = consumption_window(tau_cons)
    rate = _over_window(consumption_shape, consumption_slope, QUICK_RULE, width, tau_cons, t_peak, t, growth)
    return rate * stored(35 / 32 / (width * share))


def consumed_gas_rate(tau_cons: ArrayLike, halo: HaloParams, t: ArrayLike, log_t0: ArrayLike) -> Array:
    """The same in 10^logm0 per Gyr."""
    growth = stopped_growth(halo, log10(real(t)), log_t0)
    return exp10(growth.log_mass) * consumption_rate(real(tau_cons), real(halo.t_peak), real(t), growth)


def waiting_gas(tau_cons: Array, t_peak: Array, t: Array, growth: Growth) -> Array:
    """The accreted mass that the consumption function has yet to reach, in Mh(t), at `t` in Gyr."""
    width, share = consumption_window(tau_cons)
    mass = _over_window(consumption_area, consumption_shape, FINE_RULE, width, tau_cons, t_peak, t, growth)
    return mass * (35 / 32 / share)


def stopped_growth(halo: HaloParams, log_t: ArrayLike, log_t0: ArrayLike) -> Growth:
    """The curve at log10 time in Gyr or at `t_peak`, whichever is earlier, for many uses."""
    return growth_at(halo, jnp.minimum(log_t, stored(log10(real(halo.t_peak)))), log_t0, stored)
