"""`evolve`: one halo's growth and nine parameters in, a star formation history out."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compute import CHUNK, exp10, is_traced, log10, map_blocks, map_chunks, real, tuned_jit
from .._equations import F_BARYON, T0, TIME_SLACK, GalaxyParams, HaloParams
from ._consumed_gas import waiting_gas
from ._rate import System, rate_factors
from ._stellar_mass import cell_index, formed_mass, integrate
from ._surviving_mass import surviving_mass

DEFAULT_FIELDS = ("sfr", "mstar", "mstar_surviving", "mhalo")


class History(NamedTuple):
    """Histories of shape (n_times,) or (n_halos, n_times), linear. A field that was not asked for is None.

    Attributes:
        sfr: Star formation rate, Msun/yr.
        mstar: Stellar mass formed in place, the integral of `sfr`, Msun.
        mhalo: Running peak mass of the halo, Msun.
        mstar_surviving: What is left of `mstar` after stellar mass loss, Msun.
        mgas: Accreted baryons not locked in stars, f_baryon * `mhalo` - `mstar_surviving`, Msun.
        mgas_reservoir: The part of `mgas` that is still within its consumption time: each accreted
            parcel counts with the share of the consumption function that lies ahead of it, Msun.
    """

    sfr: Any = None
    mstar: Any = None
    mhalo: Any = None
    mstar_surviving: Any = None
    mgas: Any = None
    mgas_reservoir: Any = None


def histories(
    system: System, t: Float[Array, "times #n"], fields: tuple[str, ...], rough_gradient: bool
) -> History:
    """The kernel itself, with galaxies along the last axis, where XLA vectorizes: shapes are (times, n)."""
    galaxy, halo, _, f_baryon = system
    log_t = log10(t)
    gas, log_scale, growth = rate_factors(system, t, log_t)
    found = {"sfr": gas * exp10(log_scale - 9), "mhalo": exp10(growth.log_mass + halo.logm0)}
    # XLA drops what is not returned; these conditions only spare the tracing.
    if {"mstar", "mstar_surviving", "mgas"} & set(fields):
        grid = integrate(system, rough_gradient)
        index = cell_index(grid, log_t)
        found["mstar"] = formed_mass(grid, index, log_t)
    if {"mstar_surviving", "mgas"} & set(fields):
        found["mstar_surviving"] = surviving_mass(grid, index, t, found["mstar"])
        found["mgas"] = f_baryon * found["mhalo"] - found["mstar_surviving"]
    if "mgas_reservoir" in fields:
        waiting = waiting_gas(real(galaxy.tau_cons), real(halo.t_peak), t, growth)
        found["mgas_reservoir"] = f_baryon * found["mhalo"] * waiting
    return History(**{name: found[name] for name in fields})


@partial(tuned_jit, static_argnames=("fields", "rough_gradient"))
def evolve_arrays(
    galaxy: GalaxyParams,
    halo: HaloParams,
    t: Array,
    t0: ArrayLike,
    f_baryon: ArrayLike,
    fields: tuple[str, ...],
    rough_gradient: bool = False,
) -> History:
    """`evolve` for floating arrays, with no checks. `rough_gradient` is explained at `integrate`."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, (*galaxy, *halo)), t.shape[:-1])
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (galaxy, halo))
    # Under a trace the times can't be checked, and a NaN is better than a wrong number.
    t = jnp.where((t > 0) & (t <= TIME_SLACK * t0 * (1 + 1e-6)), t, jnp.nan)
    own_times = jnp.broadcast_to(t, (*shape, t.shape[-1])).reshape(-1, t.shape[-1]).T if t.ndim > 1 else None

    def block(rows: tuple[GalaxyParams, HaloParams], times: Array | None) -> History:
        return histories(
            System(*rows, log10(real(t0)), real(f_baryon)),
            t[:, None] if times is None else times,
            fields,
            rough_gradient,
        )

    return jax.tree.map(lambda x: x.reshape(*shape, t.shape[-1]), map_blocks(block, rows, own_times))


def _evolve_anywhere(
    galaxy: GalaxyParams, halo: HaloParams, t: Array, t0: Array, f_baryon: Array, fields: tuple[str, ...]
) -> History:
    """`evolve_arrays`; but many galaxies that lie on one CPU device are shared among its cores."""
    arrays: list[Any] = [*galaxy, *halo, t, t0, f_baryon]
    shape = jnp.broadcast_shapes(*(np.shape(x) for x in (*galaxy, *halo)), t.shape[:-1])
    devices = set() if is_traced(arrays) else set().union(*(x.devices() for x in arrays))
    if len(shape) != 1 or shape[0] <= CHUNK or [device.platform for device in devices] != ["cpu"]:
        return evolve_arrays(galaxy, halo, t, t0, f_baryon, fields=fields)

    def one_chunk(*own: np.ndarray) -> dict[str, Array]:
        times = own[-1] if own_times else t
        history = _evolve_columns(np.array(own[: len(columns)]), times, t0, f_baryon, fields=fields)
        return {name: getattr(history, name) for name in fields}

    columns = [np.broadcast_to(x, shape) for x in (*galaxy, *halo)]
    own_times = [np.broadcast_to(t, (*shape, t.shape[-1]))] if t.ndim > 1 else []
    return History(**jax.device_put(map_chunks(one_chunk, [*columns, *own_times], CHUNK), may_alias=True))


@partial(tuned_jit, static_argnames=("fields",))
def _evolve_columns(columns: Array, t: Array, t0: Array, f_baryon: Array, fields: tuple[str, ...]) -> History:
    return evolve_arrays(GalaxyParams(*columns[:9]), HaloParams(*columns[9:]), t, t0, f_baryon, fields=fields)


def _check_times(t: ArrayLike, t0: ArrayLike) -> None:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((t, t0))):
        return
    times = np.asarray(t)
    wrong = ~((times > 0) & (times <= TIME_SLACK * np.asarray(t0) * (1 + 5e-7)))
    if wrong.any():
        raise ValueError(
            f"times must lie between 0 and t0 = {t0} Gyr (1% of slack), but one is {times[wrong][0]}"
        )


def evolve(
    galaxy: GalaxyParams,
    halo: HaloParams,
    t: ArrayLike,
    t0: ArrayLike = T0,
    f_baryon: ArrayLike = F_BARYON,
    *,
    fields: Sequence[str] = DEFAULT_FIELDS,
) -> History:
    """The histories of galaxies in their halos. It works under `jit`, `vmap` and `grad`.

    The value at one time does not depend on which other times are asked for.

    Args:
        galaxy: Scalars, or arrays of shape (n_halos,).
        halo: The same.
        t: Times in Gyr since the Big Bang, in any order: (n_times,), or (n_halos, n_times) to give
            each halo its own. Each lies above 0 and at most 1% past `t0`; a traced time that
            does not gives NaN.
        t0: Age of the universe today, Gyr.
        f_baryon: Cosmic baryon fraction.
        fields: The fields of `History` to compute. `mstar_surviving` costs nearly as much as
            `sfr` and `mstar` together.

    Returns:
        Fields of shape (n_times,) for scalar parameters, and (n_halos, n_times) for arrays.

    Raises:
        ValueError: For an unknown field, or a time out of range.
    """
    unknown = [name for name in fields if name not in History._fields]
    if unknown:
        raise ValueError(f"unknown fields {unknown}: choose from {', '.join(History._fields)}")
    _check_times(t, t0)
    rows = GalaxyParams(*map(real, galaxy)), HaloParams(*map(real, halo))
    history = _evolve_anywhere(*rows, jnp.atleast_1d(real(t)), real(t0), real(f_baryon), tuple(fields))
    return jax.tree.map(lambda x: x[..., 0], history) if real(t).ndim == 0 else history
