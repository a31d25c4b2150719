"""Time a peer's forward model. Run by the peer's interpreter: peer_forward.py JOB INPUT.npz.

Each job is tried at several batch sizes, and the peer is credited with its best.
"""

import json
import sys
from collections.abc import Callable
from functools import partial

import diffmah
import diffstar
import jax
import jax.numpy as jnp
import numpy as np
from timing import measure

Columns = dict[str, jax.Array]


def halo_params(columns: Columns) -> tuple:
    return diffmah.DEFAULT_MAH_PARAMS._make(columns[name] for name in diffmah.DEFAULT_MAH_PARAMS._fields)


def evolve(columns: Columns, t: jax.Array) -> Callable:
    template = diffstar.DEFAULT_DIFFSTAR_PARAMS
    main = [columns[name] for name in ("log_mcrit", "log_eps_crit", "beta_lo", "beta_hi", "tau_cons")]
    quenching = [columns["log_tq"], jnp.log10(columns["q_dt"]), columns["q_drop"], columns["q_rejuv"]]
    galaxy = template._make([template.ms_params._make(main), template.q_params._make(quenching)])
    halo = halo_params(columns)
    return lambda: diffstar.calc_sfh_galpop(galaxy, halo, t, return_smh=True)


def _population(columns: Columns, t: jax.Array) -> Callable:
    from diffstar.diffstarpop import mc_diffstar_sfh_galpop

    zeros = jnp.zeros_like(columns["logm0"])
    centrals = (columns["logm0"], zeros.astype(int) - 1, zeros, zeros, zeros - 100)
    arguments = (halo_params(columns), *centrals, jax.random.key(0), t)
    return lambda model: mc_diffstar_sfh_galpop(model, *arguments, lgt0=np.log10(13.8), fb=0.156)


def populate(columns: Columns, t: jax.Array) -> Callable:
    from diffstar.diffstarpop import DEFAULT_DIFFSTARPOP_PARAMS

    return partial(_population(columns, t), DEFAULT_DIFFSTARPOP_PARAMS)


def _shares(x: jax.Array, edges: np.ndarray) -> jax.Array:
    """Each value's smooth share of each bin; shape (bins, values)."""
    return -jnp.diff(jax.nn.sigmoid((x - edges[:, None]) / (0.3 * (edges[1] - edges[0]))), axis=0)


def step(columns: Columns, t: jax.Array) -> Callable:
    """The gradient of a loss on today's distributions of stellar mass by halo mass, and of sSFR by that."""
    from diffstar.diffstarpop import DEFAULT_DIFFSTARPOP_U_PARAMS, get_bounded_diffstarpop_params

    def loss(unbounded: tuple, columns: Columns) -> jax.Array:
        _, _, main, quenched, share, _ = _population(columns, t)(get_bounded_diffstarpop_params(unbounded))
        sfr, weight = jnp.concatenate([main, quenched]), jnp.concatenate([1 - share, share])
        mass = jnp.log10(jnp.trapezoid(sfr, t) + 1e-9) + 9
        by_halo = _shares(jnp.tile(columns["logm0"], 2), np.linspace(11, 14.5, 8)) * weight
        by_mass = _shares(mass, np.linspace(7, 13, 25))
        rates = _shares(jnp.log10(sfr[:, -1] + 1e-9) - mass, np.linspace(-13, -8, 30))
        return jnp.sum((by_halo @ by_mass.T) ** 2) + jnp.sum(((by_mass[8:18:2] * weight) @ rates.T) ** 2)

    return partial(jax.jit(jax.value_and_grad(loss)), DEFAULT_DIFFSTARPOP_U_PARAMS, columns)


JOBS = {
    "evolve": (evolve, (1000, 5000)),
    "populate": (populate, (5000, 50_000)),
    "step": (step, (4096, 16_384)),
}

if __name__ == "__main__":
    job, sizes = JOBS[sys.argv[1]]
    inputs = dict(np.load(sys.argv[2]))
    times = jnp.asarray(inputs.pop("t"))
    results = [measure(job({k: jnp.asarray(v[:n]) for k, v in inputs.items()}, times), n) for n in sizes]
    print(json.dumps(max(results, key=lambda result: result["rate"])))
