"""Stellar mass loss for a Chabrier IMF (Behroozi, Wechsler & Conroy 2013)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ._numerics import LN10, exp10, log10
from ._stellar_mass import Grid, pick

LOSS_RATE = 0.05
LOSS_TIME = 1.4e-3
"""Gyr."""


def lost_fraction(age: ArrayLike) -> Array:
    """The share of its mass that a generation of stars has lost at `age` in Gyr."""
    return LOSS_RATE * jnp.log1p(age / LOSS_TIME)


def _births(start: Array, end: Array, slope: Array) -> tuple[Array, Array]:
    """Mean birth time and its spread, in Gyr and Gyr^2, between two log10 times, where t * SFR ~ t^slope."""
    half = (end - start) / 2
    tilt = LN10 * slope * half
    size = jnp.abs(tilt)
    # A Pade form of the Langevin function, which is the mean of a cut exponential.
    mean = exp10(start + half * (1 + tilt * (1 + size) / (3 + size * (2 + size))))
    return mean, jnp.minimum(mean - exp10(start), exp10(end) - mean) ** 2 / 2


def _kept_fraction(t: Array, mean: Array, spread: Array) -> Array:
    """1 - `lost_fraction`, averaged over stars born about `mean`, to second order in their spread."""
    squared_age = jnp.maximum((t + LOSS_TIME - mean) ** 2 - spread, LOSS_TIME**2)
    return 1 - LOSS_RATE * LN10 / 2 * log10(squared_age * LOSS_TIME**-2)


def surviving_mass(
    grid: Grid, index: Int[Array, "times n"], t: Array, formed: Float[Array, "times n"]
) -> Float[Array, "times n"]:
    """Msun left at each time `t` in Gyr, of the mass `formed` by then; `index` gives the time's cell."""
    slope = grid.cells.rise * grid.cells.per_dex
    mean, spread = _births(grid.edges[:-1], grid.edges[1:], slope)
    start = pick(grid.edges, index)
    latest = _births(start, jnp.maximum(log10(t), start), pick(slope, index))
    total = (formed - pick(grid.before, index)) * _kept_fraction(t, *latest)
    for cell in range(len(grid.mass) - 1):
        total += jnp.where(cell < index, grid.mass[cell], 0) * _kept_fraction(t, mean[cell], spread[cell])
    return total
