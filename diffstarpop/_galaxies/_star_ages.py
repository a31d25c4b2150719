"""The mass that galaxies have formed at each of `AGES`: all that their light needs of their histories."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffstar_core._compute import real, stored

from .._light import AGES, WIDTHS, on_nodes
from ._accretion import Arrivals
from ._galaxies import Galaxies
from ._kernel import kernel_history

FIRST_STARS = 0.005
"""Gyr. What the kernel forms earlier counts as formed then."""
BY_RATE = int(np.searchsorted(AGES, 0.1))
"""So many of the youngest spans take their mass from the SFR: in float32 the mass formed cannot tell it."""
CROSSING = 0.05
"""The share of the time that a galaxy needs at least to fall in and merge. It forms no stars meanwhile."""

_MIDDLES = (AGES[1:] + AGES[:-1]) / 2


def formed_in_place(
    galaxies: Galaxies, t: Float[Array, "*n"], rough_gradient: bool = False
) -> Float[Array, "ages n"]:
    """Msun formed in the galaxies themselves, as they are at `t` in Gyr: one time, or each one's own.

    This is the costly step. It depends on the kernel's parameters and the bursts alone.
    """
    birth = jnp.maximum(t[..., None] - real(AGES[:-1]), FIRST_STARS)
    history = kernel_history(galaxies, birth, ("sfr", "mstar"), rough_gradient)
    sfr, before = stored((1e9 * history.sfr.T, history.mstar.T))
    width = real(WIDTHS)[:, None]
    young = (sfr[:BY_RATE] + sfr[1 : BY_RATE + 1]) / 2 * width[:BY_RATE]
    old = jnp.maximum(before[BY_RATE:] - jnp.pad(before[BY_RATE + 1 :], ((0, 1), (0, 0))), 0)
    mass = stored(jnp.concatenate([young, old]))

    # The SFR's trend within a span is that of its neighbours' means, which bursts hardly disturb.
    rate, middle = jnp.pad(mass / width, ((1, 1), (0, 0)), "edge"), np.pad(_MIDDLES, 1, "edge")
    lean = (rate[2:] - rate[:-2]) * real(WIDTHS**2 / (12 * (middle[2:] - middle[:-2])))[:, None]
    return stored(on_nodes(mass, mass / 2 + jnp.clip(lean, -0.4 * mass, 0.4 * mass)))


def formed_elsewhere(galaxies: Galaxies, t: Float[Array, "*n"]) -> Float[Array, "ages n"]:
    """The same for the stars that they have accreted by then."""
    accretion, halo, t0 = galaxies.accretion, galaxies.halo, galaxies.t0
    if accretion is None:
        return jnp.zeros((len(AGES), jnp.size(halo.logm0)), t.dtype)
    now, age, arrivals = t[..., None], real(AGES), Arrivals(accretion, halo, t0)
    rate = arrivals.births(now - age, now)
    mass = stored(rate * real(np.convolve(WIDTHS, [5e8, 5e8])) * age**4 / (age**4 + (CROSSING * now) ** 4))
    return stored((mass * (arrivals.formed(now) / (mass.sum(axis=1, keepdims=True) + 1e-12))).T)
