"""Stellar mass loss, summed over the cells of a galaxy's grid."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from .._compute import LN2, LN10, at_least, at_most, coarse_log2, exp10, log10, stored
from .._equations import LOSS_RATE, LOSS_TIME
from ._stellar_mass import Grid, pick

AT_ONCE = 8
"""Cells that are summed in one pass. All at once would run little faster, and compile far longer."""


def _births(start: Array, end: Array, slope: Array) -> tuple[Array, Array]:
    """Mean and variance of birth time / `LOSS_TIME`, between two log10 times, where t * SFR ~ t^slope."""
    start, end = start - math.log10(LOSS_TIME), end - math.log10(LOSS_TIME)
    half = (end - start) / 2
    tilt = LN10 * slope * half
    size = jnp.abs(tilt)
    # A Pade form of the Langevin function, which is the mean of a cut exponential.
    mean = exp10(start + half * (1 + tilt * (1 + size) / (3 + size * (2 + size))))
    return mean, at_most(mean - exp10(start), exp10(end) - mean) ** 2 / 2


def _log_age(t: Array, mean: Array, spread: Array) -> Array:
    """Twice log2(1 + age / LOSS_TIME), averaged over stars born about `mean`.

    It is of second order in their spread. Times are in units of `LOSS_TIME`.
    """
    return coarse_log2(at_least((t + 1 - mean) ** 2 - spread, 1))


def surviving_mass(
    grid: Grid, index: UInt32[Array, "times n"], t: Array, formed: Float[Array, "times n"]
) -> Float[Array, "times n"]:
    """Msun left at each time `t` in Gyr, of the mass `formed` by then; `index` gives the time's cell."""
    slope, now = grid.cells.rise * grid.cells.per_dex, t / LOSS_TIME
    mean, spread = stored(_births(grid.edges[:-1], grid.edges[1:], slope))
    start = pick(grid.edges, index)
    latest = _births(start, at_least(log10(t), start), pick(slope, index))
    total = stored((formed - pick(grid.before, index)) * _log_age(now, *latest))

    def add(total: Array, cells: tuple[Array, ...]) -> tuple[Array, None]:
        for after, mass, *births in zip(*stored(cells), strict=True):
            total += jnp.where(after <= index.astype(jnp.int32), mass, 0) * _log_age(now, *births)
        return total, None

    afters = index.shape[1] * jnp.arange(1, len(grid.mass) + 1, dtype=jnp.int32)
    groups = tuple(x.reshape(-1, AT_ONCE, *x.shape[1:]) for x in (afters, grid.mass, mean, spread))
    total = jax.lax.scan(add, total, groups)[0]
    return formed - LOSS_RATE * LN2 / 2 * total
