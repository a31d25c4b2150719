"""The fast growth of halos in the first billion years, which curves fitted to today's halos lack."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from diffstar_core import HaloParams
from diffstar_core._equations import BOUNDS, ROLL_SHARPNESS

from .._cosmology import Cosmology

ONSET, POWER, MASS_SLOPE = 5.6, 1.35, 0.075
"""The mean accretion rate of Fakhouri et al. (2010) is above that of our curves by the factor
((1 + z) / ONSET)^POWER (M / 10^11 Msun)^MASS_SLOPE, where that exceeds one."""


def hastened(halo: HaloParams, log_mass: np.ndarray, t: ArrayLike, cosmology: Cosmology) -> HaloParams:
    """The curves, steepened at `t` in Gyr. Each keeps its log10 mass in Msun then, and the one today.

    A subhalo is steepened where it stopped growing. Below about z = 4 nothing changes.
    """
    redshift = np.asarray(cosmology.redshift(t))
    factor = ((1 + redshift) / ONSET) ** POWER * 10 ** (MASS_SLOPE * (np.minimum(log_mass, 12) - 11))
    if np.all(factor <= 1):
        return halo
    _, logtc, early, late, t_peak = (np.asarray(x, float) for x in halo)
    log_t = np.log10(np.minimum(t, t_peak))
    # The index a(t) stays. The slope of the curve is a(t) + lever * passed, so the transition moves earlier.
    passed = scipy.special.expit(ROLL_SHARPNESS * (log_t - logtc))
    excess = (early - late) * (1 - passed)
    lever = ROLL_SHARPNESS * excess * (np.log10(cosmology.t0) - log_t) + 1e-9
    wanted = passed + (factor - 1) * (passed + (late + excess) / lever)
    most = np.minimum(
        scipy.special.expit(ROLL_SHARPNESS * (log_t - BOUNDS["logtc"][0])),
        1 - excess / (BOUNDS["early_index"][1] - late),
    )
    moved = np.minimum(wanted, most)
    rows, moved = moved > passed, np.maximum(moved, passed)
    kind = np.asarray(halo.logtc).dtype
    return halo._replace(
        logtc=np.where(rows, log_t - scipy.special.logit(moved) / ROLL_SHARPNESS, logtc).astype(kind),
        early_index=np.where(rows, late + excess / (1 - moved), early).astype(kind),
    )
