"""Formed stellar mass: the integral of the SFR, on a grid of each galaxy's own.

The grid does not depend on the times asked for, so neither does the result. It is a fixed ladder in
log time, with more edges wherever this galaxy's history turns sharply. Each cell is sampled at its
ends and its middle, and log SFR is taken to be the parabola through them, whose integral can only rise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, UInt32

from .._compute import LN10, TINY, at_least, at_most, exp10, exp10m1, log10, real, stored
from .._equations import T0, TIME_SLACK, growth_at
from ._rate import System, rate_factors

LADDER = np.log10(np.r_[1e-4, 0.02, 0.09, 0.2, 0.35, 0.52, np.geomspace(0.7, TIME_SLACK * T0, 13)] / T0)
"""Edges that all galaxies share, as log10(t / t0)."""

QUENCHING_EDGES = np.array([-6, -4.2, -2.5, 0, 2.5, 4.2, 6]) / 12
"""Edges about log_tq, in units of q_dt."""

FADING_EDGES = np.array([0, 0.5, 1])
"""Edges after t_peak, in units of tau_cons."""

TURNING_EDGES = np.array([-0.45, -0.13, 0.15, 0.5])
"""Edges about the time at which the halo passes log_mcrit, in dex of halo mass."""


class Cells(NamedTuple):
    """Each cell of the grid, as seen from its fainter end, where t * SFR is lower. Shapes are (cells, n).

    Integrating from that end keeps the mass monotonic even where the SFR has all but stopped.
    """

    origin: Array
    """log10 of the time in Gyr at the fainter end."""
    per_dex: Array
    """One over the cell's length in dex; negative where the fainter end is the later one."""
    rise: Array
    """Growth of log10(t * SFR) from the fainter end to the other."""
    bow: Array
    """Four times its excess over a straight line, in the middle."""
    base: Array
    """Msun formed by the time of the fainter end."""
    scale: Array
    """Msun for each unit of `_partial_mass`, with the sign of `per_dex`."""


class Grid(NamedTuple):
    """A galaxy's star formation, integrated."""

    edges: Float[Array, "cells+1 n"]
    """log10 of the times in Gyr."""
    mass: Float[Array, "cells n"]
    """Msun formed in each cell."""
    before: Float[Array, "cells n"]
    """Msun formed before it."""
    cells: Cells


def _merge(long: Float[Array, "a n"], short: Float[Array, "b n"]) -> Float[Array, "a+b n"]:
    """Merge two sorted columns without a sort, which XLA runs one galaxy at a time."""
    count = len(short)
    padded = jnp.pad(long, ((count, count), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
    padded, short = stored((padded, short))

    def shifted(by: int) -> Array:
        return padded[count - by : len(padded) - by]

    merged = shifted(0)
    for taken in range(count):
        merged = jnp.minimum(merged, at_least(shifted(taken + 1), short[taken]))
    return merged


def _edges(system: System) -> Float[Array, "edges n"]:
    galaxy, halo = system.galaxy, system.halo
    ladder = real(LADDER)[:, None] + system.log_t0
    quenching = real(QUENCHING_EDGES)[:, None] * galaxy.q_dt + galaxy.log_tq
    fading = log10(halo.t_peak + real(FADING_EDGES)[:, None] * galaxy.tau_cons)
    # A straight line between two rungs places the turn well enough.
    below = stored(real(galaxy.log_mcrit) - halo.logm0 - growth_at(halo, ladder, system.log_t0).log_mass)
    passed = at_most(at_least(below[:-1] / at_least(below[:-1] - below[1:], 1e-4), 0), 1)
    crossing = ladder[0] + jnp.matmul(real(np.diff(LADDER)), passed, precision="highest")
    slope = growth_at(halo, crossing, system.log_t0).slope
    turning = crossing + real(TURNING_EDGES)[:, None] / (slope + 1)
    own = jnp.clip(_merge(_merge(quenching, fading), turning), ladder[0], ladder[-1])
    return stored(_merge(ladder, own))


def _partial_mass(rise: Array, bow: Array, position: ArrayLike) -> Array:
    """Integral up to `position` of 10^(rise (s - 1) + bow s (1 - s)), to first order in the small `bow`."""
    gain = position * (rise + bow * (1 - position))
    steep = at_least(jnp.abs(gain), 1e-4)
    # The mean of s (1 - s) under an exponential weight, to 5%.
    mean_bow = 1 / (2 + jnp.sqrt(16 + 0.8 * (LN10 * gain) ** 2))
    peak = at_least(gain, 0) - rise + bow * position**2 * mean_bow
    return position * exp10(peak) * exp10m1(-steep) / (-LN10 * steep)


@jax.custom_jvp
def _running_total(mass: Float[Array, "cells n"]) -> Float[Array, "cells n"]:
    """A cumulative sum in order, which cannot fall by a rounding error.

    `jnp.cumsum` adds in a tree, and a matrix product in an order that depends on the processor.
    """
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(mass[0]), mass)[1]


_running_total.defjvps(lambda slope, _, mass: jnp.matmul(real(np.tri(len(mass))), slope, precision="highest"))


def integrate(system: System, rough_gradient: bool = False) -> Grid:
    """Integrate each galaxy's SFR over its grid.

    With `rough_gradient`, gradients leave out the motion of the grid, which only moves the quadrature's
    error, and take a difference for the slope in tau_cons. They are then good to about 1%, at a third of
    the cost.
    """
    edges = _edges(lax.stop_gradient(system) if rough_gradient else system)
    start, end = edges[:-1], edges[1:]
    log_t = stored(jnp.concatenate([edges, (start + end) / 2]))
    gas, log_scale, _ = rate_factors(system, stored(exp10(log_t)), log_t, rough_gradient)
    level = stored(log10(gas + TINY) + log_scale + log_t)
    first, last, middle = stored((level[: len(start)], level[1 : len(edges)], level[len(edges) :]))

    # The SFR may be zero at the fainter end, so a limit on the bow takes the place of that value.
    brighter = at_least(first, last)
    most = 0.6 + jnp.abs(brighter - middle)
    bow = at_most(at_least(4 * middle - 2 * (first + last), -most), most)
    rise = 2 * (brighter - middle) + bow / 2
    scale = LN10 * (end - start) * exp10(brighter)
    mass = scale * _partial_mass(rise, bow, 1.0)
    after = _running_total(mass)
    before = jnp.pad(after[:-1], ((1, 0), (0, 0)))

    rising = last >= first
    sign = jnp.where(rising, 1.0, -1.0)
    per_dex = sign / at_least(end - start, 1e-7)
    cells = Cells(
        jnp.where(rising, start, end), per_dex, rise, bow, jnp.where(rising, before, after), sign * scale
    )
    return Grid(edges, mass, before, stored(cells))


def cell_index(grid: Grid, log_t: Float[Array, "times #n"]) -> UInt32[Array, "times n"]:
    """The cell in which each log10 time in Gyr falls, as its place in a flattened (cells, n) array.

    XLA looks up one value at a time, and sooner with one unsigned index than with two signed ones.
    """
    count = grid.edges.shape[1]
    cell = sum(((edge <= log_t).astype(jnp.int32) for edge in grid.edges[1:-1]), jnp.int32(0))
    return stored((cell * count + jnp.arange(count, dtype=jnp.int32)).astype(jnp.uint32))


def pick(field: Float[Array, "cells n"], index: UInt32[Array, "times n"]) -> Float[Array, "times n"]:
    """A field's value in the given cells."""
    return field.ravel().at[index.ravel()].get(mode="promise_in_bounds").reshape(index.shape)


def formed_mass(grid: Grid, index: UInt32[Array, "times n"], log_t: Array) -> Float[Array, "times n"]:
    """Msun formed by each log10 time in Gyr."""
    cell = Cells(*(pick(field, index) for field in grid.cells))
    position = at_most(at_least((log_t - cell.origin) * cell.per_dex, 0.0), 1.0)
    return cell.base + cell.scale * _partial_mass(cell.rise, cell.bow, position)
