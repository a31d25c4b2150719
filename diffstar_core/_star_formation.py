"""The star formation rate: consumed gas, times the efficiency, times the quenching factor."""

from typing import NamedTuple

from jaxtyping import Array

from ._blocks import elementwise
from ._consumption import consumed_gas_rate
from ._efficiency import log_efficiency
from ._halo_growth import log_halo_mass
from ._params import GalaxyParams, HaloParams
from ._quenching import log_quenching


class System(NamedTuple):
    """All that fixes the histories. The parameters have shape (n,), and broadcast against (times, n)."""

    galaxy: GalaxyParams
    halo: HaloParams
    log_t0: Array
    f_baryon: Array


def rate_factors(system: System, t: Array, log_t: Array) -> tuple[Array, Array]:
    """(gas, log_scale) at `t` in Gyr, such that the SFR in Msun/Gyr is gas * 10^log_scale.

    Their product underflows float32 in young halos, where its logarithm is still wanted.
    """
    galaxy, halo, log_t0, f_baryon = system
    gas = f_baryon * elementwise(consumed_gas_rate)(galaxy.tau_cons, halo, t, log_t0)
    efficiency = log_efficiency(galaxy, log_halo_mass(halo, log_t, log_t0))
    return gas, halo.logm0 + efficiency + log_quenching(galaxy, log_t)
