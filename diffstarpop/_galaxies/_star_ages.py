"""The mass that galaxies have formed at each of `AGES`: all that their light needs of their histories."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffstar_core._compute import real, stored
from diffstar_core._equations import lost_fraction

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
FROM_AGES = ("sfr", "mstar", "mstar_surviving")

_MIDDLES = (AGES[1:] + AGES[:-1]) / 2


def formed_in_place(
    galaxies: Galaxies, t: Float[Array, "*n"], rough_gradient: bool = False
) -> Float[Array, "ages n"]:
    """Msun formed in the galaxies themselves, as they are at `t` in Gyr: one time, or each one's own.

    This is the costly step. It depends on the kernel's parameters and the bursts alone.
    """
    return _own_stars(galaxies, t, rough_gradient)[0]


def with_history(
    galaxies: Galaxies, t: Float[Array, ""], rough_gradient: bool
) -> tuple[Float[Array, "ages n"], dict[str, Float[Array, "n 1"]]]:
    """`formed_in_place`, and the fields `FROM_AGES` at that time, with no second run of the kernel."""
    formed, sfr = _own_stars(galaxies, t, rough_gradient)
    shares = jnp.stack([jnp.ones(len(AGES)), 1 - lost_fraction(real(AGES))])
    values = sfr, *jnp.matmul(shares, formed, precision="highest")
    return formed, {name: x[:, None] for name, x in zip(FROM_AGES, values, strict=True)}


def _own_stars(galaxies: Galaxies, t: Array, rough_gradient: bool) -> tuple[Array, Array]:
    """The mass at each age, and the SFR at `t` in Msun/yr."""
    birth = jnp.maximum(t[..., None] - real(AGES[:-1]), FIRST_STARS)
    if galaxies.bursts is None:
        sfr = kernel_history(galaxies, birth[..., : BY_RATE + 1], ("sfr",), rough_gradient).sfr
        before = kernel_history(galaxies, birth[..., BY_RATE:], ("mstar",), rough_gradient).mstar
    else:  # Bursts need both at all times anyway.
        history = kernel_history(galaxies, birth, ("sfr", "mstar"), rough_gradient)
        sfr, before = history.sfr[:, : BY_RATE + 1], history.mstar[:, BY_RATE:]
    sfr, before = stored((sfr.T, before.T))
    width = real(WIDTHS)[:, None]
    young = (sfr[:-1] + sfr[1:]) * 5e8 * width[:BY_RATE]
    old = jnp.maximum(before - jnp.pad(before[1:], ((0, 1), (0, 0))), 0)
    mass = stored(jnp.concatenate([young, old]))

    # The SFR's trend within a span is that of its neighbours' means, which bursts hardly disturb.
    rate, middle = jnp.pad(mass / width, ((1, 1), (0, 0)), "edge"), np.pad(_MIDDLES, 1, "edge")
    lean = (rate[2:] - rate[:-2]) * real(WIDTHS**2 / (12 * (middle[2:] - middle[:-2])))[:, None]
    return stored(on_nodes(mass, mass / 2 + jnp.clip(lean, -0.4 * mass, 0.4 * mass))), sfr[0]


def formed_elsewhere(
    galaxies: Galaxies, t: Float[Array, "*n"], arrivals: Arrivals | None = None
) -> Float[Array, "ages n"]:
    """`formed_in_place` for the stars that they have accreted by then. Pass their `arrivals` if at hand."""
    accretion, halo, t0 = galaxies.accretion, galaxies.halo, galaxies.t0
    if accretion is None:
        return jnp.zeros((len(AGES), jnp.size(halo.logm0)), t.dtype)
    now, age, arrivals = t[..., None], real(AGES), arrivals or Arrivals(accretion, halo, t0)
    rate = arrivals.births(now - age, now)
    mass = stored(rate * real(np.convolve(WIDTHS, [5e8, 5e8])) * age**4 / (age**4 + (CROSSING * now) ** 4))
    return stored((mass * (arrivals.formed(now) / (mass.sum(axis=1, keepdims=True) + 1e-12))).T)
