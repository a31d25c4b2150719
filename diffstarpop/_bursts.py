"""Each galaxy's own bursts, keyed by the seed and its halo's id, and the shipped models' settings."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import ArrayLike

from diffstar_core import BurstParams, GalaxyParams, HaloParams, History, evolve_bursty
from diffstar_core._bursts import BURST_NOISE

from ._errors import InputError
from ._random import Stream, Words, normals
from ._shipped import read_shipped

DEFAULT_BURSTS = {
    name: BurstParams(**values) for name, values in read_shipped("bursts.json")["models"].items()
}
"""By model. `calibration.recipes.bursts` solves them from the paper's scatters."""

LIMITS = {"amplitude": (0.0, 2.0), "slope": (0.0, 6.0), "break_time": (0.01, 100.0)}


def check_bursts(bursts: BurstParams) -> None:
    """Refuse settings that are not single numbers of a sensible size."""
    for name, (low, high) in LIMITS.items():
        value = getattr(bursts, name)
        if not low <= (float(value) if jnp.ndim(value) == 0 else math.nan) <= high:
            raise InputError(f"the bursts' {name} must be one number from {low:g} to {high:g}, not {value}")


def bursty_history(
    galaxy: GalaxyParams,
    halo: HaloParams,
    t: ArrayLike,
    bursts: BurstParams,
    seed_words: Words,
    id_words: Words,
    *,
    t0: ArrayLike,
    f_baryon: ArrayLike,
    fields: Sequence[str],
) -> History:
    """`evolve_bursty` for n galaxies, whose ids have the shape (2, n). It works under `jit` and `grad`."""
    noise = normals(seed_words, id_words, Stream.BURSTS, BURST_NOISE).T
    return evolve_bursty(galaxy, halo, t, bursts, noise, t0=t0, f_baryon=f_baryon, fields=fields)
