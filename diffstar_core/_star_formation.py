"""The star formation rate: consumed gas, times the efficiency, times the quenching factor."""

from typing import NamedTuple

from jaxtyping import Array

from ._blocks import elementwise
from ._consumption import consumption_rate
from ._efficiency import log_efficiency
from ._halo_growth import Growth, stopped_growth
from ._numerics import real
from ._params import GalaxyParams, HaloParams
from ._quenching import log_quenching


class System(NamedTuple):
    """All that fixes the histories. The parameters have shape (n,), and broadcast against (times, n)."""

    galaxy: GalaxyParams
    halo: HaloParams
    log_t0: Array
    f_baryon: Array


def rate_factors(system: System, t: Array, log_t: Array) -> tuple[Array, Array, Growth]:
    """(gas, log_scale, growth) at `t` in Gyr, such that the SFR in Msun/Gyr is gas * 10^log_scale.

    Their product underflows float32 in young halos, where its logarithm is still wanted.
    """
    galaxy, halo, log_t0, f_baryon = system
    growth = stopped_growth(halo, log_t, log_t0)
    gas = f_baryon * elementwise(consumption_rate)(real(galaxy.tau_cons), real(halo.t_peak), t, growth)
    log_mhalo = growth.log_mass + halo.logm0
    return gas, log_mhalo + log_efficiency(galaxy, log_mhalo) + log_quenching(galaxy, log_t), growth
