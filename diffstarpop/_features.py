"""What the population model knows of a halo, and the smooth terms it builds from that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffstar_core._halo_growth import log_halo_mass, log_peak_mass, log_time_at_mass
from diffstar_core._numerics import log10, real
from diffstar_core._params import HaloParams

from ._halo_population._distribution import formation_percentile

MASS_SPAN = (10.8, 15.0)
"""The terms follow log10 peak mass within this span, and level off smoothly outside it."""

MASS_ORDERS = 7


class Features(NamedTuple):
    """Each field has shape (n,), and comes from that halo alone."""

    logm0: Array
    """log10 of the real peak mass at t0, Msun."""
    p50: Array
    """Percentile of the half-mass time among centrals of that mass, from 0 (earliest) to 1."""
    satellite: Array
    """1 for a subhalo, and 0 for a central."""
    stall: Array
    """The time since t_peak, as log10(t0 / t_peak)."""
    early: Array
    mid: Array
    late: Array
    crossing: Array


def halo_features(halo: HaloParams, is_satellite: ArrayLike, t0: ArrayLike) -> Features:
    """The features of halos, for an age today of `t0` in Gyr."""
    log_t0 = log10(real(t0))
    stall = jnp.maximum(log_t0 - log10(real(halo.t_peak)), 0)
    masses = [log_halo_mass(halo, log_t0 - back, log_t0) for back in (0.9, 0.6, 0.3)]
    log_mass = log_peak_mass(halo, t0)
    # The threshold bends down to just under the halo's own peak mass, so that every halo crosses it.
    threshold = 12.0 - 0.15 * jax.nn.softplus((12.1 - log_mass) / 0.15)
    crossing = log_time_at_mass(halo, threshold, t0) - log_t0
    values = (
        log_peak_mass(halo, t0),
        formation_percentile(halo, t0),
        real(is_satellite),
        stall,
        *masses,
        crossing,
    )
    return Features(*jnp.broadcast_arrays(*values))


def _terms(features: Features) -> dict[str, Array]:
    position = (features.logm0 - MASS_SPAN[0]) / (MASS_SPAN[1] - MASS_SPAN[0])
    position = (jax.nn.softplus(20 * position) - jax.nn.softplus(20 * (position - 1))) / 20
    # Cosines in mass, stretched to resolve the low masses, where galaxies change fastest.
    mass = [jnp.ones_like(position), -jnp.cos(jnp.pi * position * (1.4 - 0.4 * position))]
    while len(mass) < MASS_ORDERS:
        mass.append(2 * mass[1] * mass[-1] - mass[-2])

    p50 = 2 * features.p50 - 1
    stall = 1.5 * jnp.tanh(features.stall / 0.75)
    infall = features.satellite * stall
    crossing = 1.5 * jnp.tanh((features.crossing + 0.55) / 0.6)
    factors = {
        "": (mass[0], MASS_ORDERS),
        "p50": (p50, 4),
        "p50^2": (1.5 * p50**2 - 0.5, 2),
        "satellite": (features.satellite, 4),
        "satellite*p50": (features.satellite * p50, 2),
        "infall": (infall, 3),
        "infall^2": (infall * (stall - 1), 2),
        "infall*p50": (infall * p50, 1),
        "stall": (stall - infall, 2),
        "crossing": (crossing, 2),
        "crossing^2": (crossing**2 - 0.4, 1),
        "satellite*crossing": (features.satellite * crossing, 1),
        "early": (jnp.tanh((features.early - 11.8) / 0.8), 1),
        "mid": (jnp.tanh((features.mid - 12) / 0.7), 1),
        "late": (jnp.tanh((features.late - 12) / 0.7), 1),
    }
    return {
        "*".join(filter(None, (name, f"mass{order}" if order else ""))) or "constant": factor * mass[order]
        for name, (factor, orders) in factors.items()
        for order in range(orders)
    }


TERMS = (
    *("constant", "mass1", "mass2", "mass3", "mass4", "mass5", "mass6"),
    *("p50", "p50*mass1", "p50*mass2", "p50*mass3", "p50^2", "p50^2*mass1"),
    *(
        "satellite",
        "satellite*mass1",
        "satellite*mass2",
        "satellite*mass3",
        "satellite*p50",
        "satellite*p50*mass1",
    ),
    *("infall", "infall*mass1", "infall*mass2", "infall^2", "infall^2*mass1", "infall*p50"),
    *("stall", "stall*mass1", "early", "mid", "late"),
    *("crossing", "crossing*mass1", "crossing^2", "satellite*crossing"),
)
"""Model files name their coefficients by these, so a term's definition may never change."""


def terms(features: Features) -> Float[Array, "terms *halos"]:
    """The values of `TERMS`. All are bounded, so the model stays sane for any halo."""
    values = _terms(features)
    return jnp.stack([values[name] for name in TERMS])
