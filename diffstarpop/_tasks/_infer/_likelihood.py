"""Model fluxes against one galaxy's data: Gaussian errors in flux, upper limits, and an uncertain floor."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, log_ndtr, ndtr

from ._measurements import PER_MAG, Measurements

SCATTER = 0.04 * math.log(10)
"""An atlas galaxy stands for all those that differ from it by a factor, whose ln has this deviation."""


class Floors(NamedTuple):
    """The least errors that a galaxy's bands may have, in rising magnitudes, and how likely each is."""

    levels: tuple[float, ...]
    shares: tuple[float, ...]


FITTED_FLOORS = Floors((0.02, 0.035, 0.06, 0.1), (0.55, 0.2, 0.15, 0.1))
"""Zero points and apertures are seldom better than the first, and model spectra can miss by the last."""

DUST_ONSET, DUST_ERROR = 28_000.0, 0.85
"""Hot dust shines beyond this many Angstrom in the rest frame, and the model lacks its light. So an error is
added there in quadrature, of this many magnitudes for each factor of e in wavelength."""


class Likelihood:
    """That of one row, at one redshift or at each of n. Fluxes are in microjansky, of shape (n, bands).

    `wavelengths` are the bands' own, in Angstrom.
    """

    def __init__(
        self, data: Measurements, floors: Floors, wavelengths: np.ndarray, redshift: np.ndarray
    ) -> None:
        self._floors, self._flux, self._limits = floors, np.nan_to_num(data.flux), data.upper_limit
        self._measured = np.isfinite(data.flux) & ~data.upper_limit
        unit = PER_MAG * np.abs(data.flux)
        # These have the axes (redshifts, floors, bands).
        self._errors = np.maximum(data.error, unit * np.array(floors.levels)[:, None])[None]
        beyond = np.log(wavelengths / DUST_ONSET) - np.log1p(redshift).reshape(-1, 1, 1)
        if floors.levels[0] and np.any(dusty := (beyond > 0) & self._measured):
            self._errors = np.sqrt(self._errors**2 + (dusty * beyond * DUST_ERROR * unit) ** 2)
        self._weights = np.where(self._measured, 1 / self._errors**2, 0)
        self._log_heights = np.log(floors.shares) - np.log(self._errors[..., self._measured]).sum(axis=-1)

    def amplitude(self, flux: np.ndarray, deviate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln of a factor on each model, and ln of its prior density over that of its deviate.

        It is counted from the factor that fits best, or the posterior would be a thin and curved sheet.
        """
        weighted = flux * self._weights[:, len(self._floors.levels) // 2]
        power, match = np.vecdot(weighted, flux) + 1e-30, np.maximum(weighted @ self._flux, 1e-30)
        precision = match**2 / power
        width = (precision + SCATTER**-2) ** -0.5
        log_factor = np.clip(width**2 * precision * np.log(match / power) + width * deviate, -40, 40)
        return log_factor, np.log(width) + (deviate**2 - (log_factor / SCATTER) ** 2) / 2

    def _chi2(self, flux: np.ndarray) -> np.ndarray:
        """Of shape (n, floors). A limit counts by the chance that a measurement would fall below it."""
        miss = (self._flux - flux)[:, None]
        below = log_ndtr(miss[..., self._limits] / self._errors[..., self._limits]).sum(axis=2)
        return np.vecdot(miss**2, self._weights) - 2 * below

    def __call__(self, flux: np.ndarray) -> np.ndarray:
        """ln of the likelihood, up to a constant."""
        parts = np.ascontiguousarray((self._log_heights - self._chi2(flux) / 2).T)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top).sum(axis=0))

    def judge(self, flux: np.ndarray) -> tuple[int, dict[str, Any]]:
        """Which of the posterior's draws fits best, and the figures of the fit by their names in the file."""
        chi2, bands = self._chi2(flux), int(np.sum(self._measured | self._limits))
        level = np.exp(self._log_heights - chi2 / 2 - self(flux)[:, None]).mean(axis=0).argmax()
        best, errors = int(chi2[:, level].argmin()), np.broadcast_to(self._errors[:, level], flux.shape)
        pulls = (self._flux - flux) / errors
        pulls = np.where(self._limits, np.minimum(pulls, 0), np.where(self._measured, pulls, 0))
        worst = np.abs(pulls).max(axis=1)
        return best, {
            "error": errors[best],
            "fit/bands": np.array(bands, np.int16),
            "fit/error_floor": np.array(self._floors.levels[level]),
            "fit/chi2": chi2[best, level],
            "fit/p_value": np.mean(chdtrc(max(bands, 1), chi2[:, level])),
            "fit/p_worst_band": np.mean(np.minimum(2 * max(bands, 1) * ndtr(-worst), 1)),
        }
