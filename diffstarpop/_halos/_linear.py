"""Linear theory in the universe of the halo population: the power spectrum, its growth, and hosts' bias."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .._cosmology import Cosmology
from ._hosts import CRITICAL_DENSITY, virial_radius
from ._mass_function import LOG_MASSES

Floats = NDArray[np.float64]

WAVENUMBERS = np.geomspace(1e-5, 1e4, 2000)
"""1/Mpc."""

COLLAPSE = 1.686


@lru_cache(maxsize=8)
def _tables(omega_m: float, hubble: float) -> tuple[Floats, Floats]:
    """Today's ln of the power at `WAVENUMBERS`, and of the density's rms at `LOG_MASSES`."""
    from colossus.cosmology import cosmology

    settings: dict[str, Any] = cosmology.cosmologies["planck15"] | {"Om0": omega_m, "H0": 100 * hubble}
    universe = cosmology.Cosmology(name="planck15", persistence="", **settings)
    radius = np.cbrt(3 * hubble * 10.0**LOG_MASSES / (4 * np.pi * CRITICAL_DENSITY * omega_m))
    power = universe.matterPowerSpectrum(WAVENUMBERS / hubble) / hubble**3
    return np.log(power), np.log(universe.sigma(radius, 0.0))


def linear_power(k: ArrayLike, cosmology: Cosmology) -> Floats:
    """Today's, in Mpc^3 at wavenumbers in 1/Mpc, with no h: Eisenstein & Hu (1998), as in `host_density`."""
    log_power, _ = _tables(cosmology.omega_m, cosmology.hubble)
    return np.exp(np.interp(np.log(k), np.log(WAVENUMBERS), log_power))


def growth(cosmology: Cosmology, redshift: ArrayLike) -> tuple[Floats, Floats]:
    """The linear growth factor D, which is 1 today, and its rate dln D / dln a."""
    scale, odds = 1 / (1 + np.asarray(redshift, float)), 1 / cosmology.omega_m - 1
    x = -odds * scale**3
    damping = scipy.special.hyp2f1(1 / 3, 1, 11 / 6, x)
    rate = 1 + 6 / 11 * x * scipy.special.hyp2f1(4 / 3, 2, 17 / 6, x) / damping
    return scale * damping / scipy.special.hyp2f1(1 / 3, 1, 11 / 6, -odds), rate


def host_bias(log_host: ArrayLike, cosmology: Cosmology, redshift: ArrayLike) -> Floats:
    """The large-scale bias of hosts of a log10 virial mass in Msun (Tinker et al. 2010). It broadcasts."""
    return bias_at(log_host, virial_contrast(cosmology, redshift), cosmology, redshift)


def virial_contrast(cosmology: Cosmology, redshift: ArrayLike) -> Floats:
    """The density within a virial radius, over the mean one of matter."""
    volume = 4 * np.pi / 3 * virial_radius(0.0, cosmology, redshift) ** 3
    return 1 / (volume * CRITICAL_DENSITY * cosmology.omega_m * cosmology.hubble**2)


def bias_at(log_host: ArrayLike, contrast: ArrayLike, cosmology: Cosmology, redshift: ArrayLike) -> Floats:
    """`host_bias` for log10 masses within a radius of that `contrast` to the mean density."""
    _, log_sigma = _tables(cosmology.omega_m, cosmology.hubble)
    sigma = np.exp(np.interp(np.asarray(log_host), LOG_MASSES, log_sigma))
    height = COLLAPSE / (sigma * growth(cosmology, redshift)[0])
    y = np.log10(contrast)
    bump = np.exp(-((4 / y) ** 4))
    low = (1 + 0.24 * y * bump) / (1 + (COLLAPSE / height) ** (0.44 * y - 0.88))
    return 1 - low + 0.183 * height**1.5 + (0.019 + 0.107 * y + 0.19 * bump) * height**2.4
