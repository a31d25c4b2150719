"""Time a peer's forward model. Run by the peer's interpreter: peer_forward.py JOB INPUT.npz.

Each job is tried at several batch sizes, and the peer is credited with its best.
"""

import json
import sys
from collections.abc import Callable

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


def populate(columns: Columns, t: jax.Array) -> Callable:
    from diffstar.diffstarpop import DEFAULT_DIFFSTARPOP_PARAMS, mc_diffstar_sfh_galpop

    zeros = jnp.zeros_like(columns["logm0"])
    centrals = (columns["logm0"], zeros.astype(int) - 1, zeros, zeros, zeros - 100)
    arguments = (DEFAULT_DIFFSTARPOP_PARAMS, halo_params(columns), *centrals, jax.random.key(0), t)
    return lambda: mc_diffstar_sfh_galpop(*arguments, lgt0=np.log10(13.8), fb=0.156)


JOBS = {"evolve": (evolve, (1000, 5000)), "populate": (populate, (5000, 50_000))}

if __name__ == "__main__":
    job, sizes = JOBS[sys.argv[1]]
    inputs = dict(np.load(sys.argv[2]))
    times = jnp.asarray(inputs.pop("t"))
    results = [measure(job({k: jnp.asarray(v[:n]) for k, v in inputs.items()}, times), n) for n in sizes]
    print(json.dumps(max(results, key=lambda result: result["rate"])))
