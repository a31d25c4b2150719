"""One observed galaxy: the standard normal numbers that stand for it, and its draws."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from ..._galaxies import DEVIATES
from ..._halos import MAX_REDSHIFT
from ._atlas import Atlas
from ._bursts import BURSTS, span_factors
from ._fluxes import PROPERTIES, Fluxes, Variants
from ._library import TRAITS
from ._likelihood import SCATTER, Floors, Likelihood
from ._measurements import MIN_REDSHIFT, ZERO_POINT, Measurements
from ._observations import key_of
from ._posterior import MIN_ESS
from ._smc import PARTICLES, Problem, pooled

MAGNITUDE_OF_UNIT, BRIGHTNESS_SPREAD = 4.6, 0.6
"""The rough absolute magnitude of a brightness of 0, and how many dex a guess from it may be off.

Both only say where the sampler starts: the guess's density is divided out again."""

HOPELESS = 1e-6
"""No second try is spent on a galaxy whose fit has a lower p-value."""
MOST_RUNS = 3
"""Of the sampler, in a second try."""

WATCHED = ("logm0", "redshift", *PROPERTIES)
"""What convergence is judged by."""
COLUMNS = (*WATCHED, "log_factor")
"""The first of the values that are kept of each particle. Its fluxes and its deviates follow."""


class Setting(NamedTuple):
    """What all galaxies of a table are fitted with."""

    atlas: Atlas
    deep_atlas: Atlas
    """One with more galaxies, for those that find too few in the first."""
    fluxes: Fluxes
    mixing: np.ndarray | None
    """That of `burst_mixing`, or None without bursts."""
    floors: Floors
    wavelengths: np.ndarray
    """The bands', Angstrom."""
    z_max: float
    """The highest redshift of a galaxy that has none given."""


class _Galaxy:
    """Its deviates: redshift, unless that is exact; two colours and brightness; amplitude; light; bursts."""

    def __init__(self, data: Measurements, setting: Setting) -> None:
        self._setting, self._redshift, self._redshift_error = setting, data.redshift, data.redshift_error
        self._first = int(np.isnan(data.redshift) or data.redshift_error > 0)
        self.dimensions = self._first + 4 + len(DEVIATES) + (0 if setting.mixing is None else len(BURSTS))
        self.likelihood = partial(Likelihood, data, setting.floors, setting.wavelengths)
        self._exact = None if self._first else self.likelihood(np.asarray(data.redshift))
        known = np.isfinite(data.flux)
        sure = np.where(data.upper_limit, data.flux / 3, np.maximum(data.flux - data.error, 0))[known]
        typical = max(sure.max(), data.error[known].min()) if known.any() else 1e-3
        self._magnitude = ZERO_POINT - 2.5 * math.log10(typical)

    def _place(self, deviate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Redshifts, and ln of the volume that each stands for."""
        if np.isnan(self._redshift):
            low, high = np.log1p([MIN_REDSHIFT, self._setting.z_max])
            redshift = np.expm1(low + (high - low) * ndtr(deviate))
            return redshift, self._setting.fluxes.log_volume(redshift) + np.log1p(redshift)
        wanted = self._redshift + self._redshift_error * deviate
        redshift = np.clip(wanted, MIN_REDSHIFT, MAX_REDSHIFT)
        return redshift, np.where(redshift == wanted, self._setting.fluxes.log_volume(redshift), -np.inf)

    def variants(self, x: np.ndarray) -> tuple[Variants, np.ndarray]:
        """The galaxies of some deviates, and ln of their prior density over the deviates' own."""
        atlas, fluxes, mixing = self._setting.atlas, self._setting.fluxes, self._setting.mixing
        redshift, log_volume = self._place(x[:, 0]) if self._first else (np.asarray(self._redshift), 0.0)
        x = x[:, self._first :]
        guess = 0.4 * (MAGNITUDE_OF_UNIT + fluxes.dimming(redshift) - self._magnitude)
        brightness = np.clip(guess, 6, 12) + BRIGHTNESS_SPREAD * x[:, 2]
        t = np.broadcast_to(fluxes.cosmology.age(redshift), len(x))
        traits, log_density = atlas.look_up(t, brightness, x[:, :2].T)
        bursts = x[:, 4 + len(DEVIATES) :]
        factors = np.ones((len(x), len(BURSTS))) if mixing is None else span_factors(mixing, bursts)
        variants = Variants(traits, redshift, x[:, 4 : 4 + len(DEVIATES)], factors)
        return variants, log_volume + log_density + x[:, 2] ** 2 / 2

    def weigh(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln of the posterior over the deviates' density, and the values to keep."""
        variants, log_prior = self.variants(x)
        properties, flux = self._setting.fluxes(variants)
        likelihood = self._exact or self.likelihood(variants.redshift)
        log_factor, log_odds = likelihood.amplitude(flux, x[:, self._first + 3])
        flux *= np.exp(log_factor)[:, None]
        properties[:, :2] += log_factor[:, None] / math.log(10)
        logm0 = variants.traits[:, TRAITS.index("logm0")]
        kept = logm0, np.broadcast_to(variants.redshift, len(x)), properties, log_factor, flux, x
        return log_prior + log_odds + likelihood(flux), np.column_stack(kept)

    def ordinariness(self, x: np.ndarray, log_factor: np.ndarray) -> np.ndarray:
        """The chance that the prior gives dust, metals, bursts and a factor as far from the usual."""
        strain = np.column_stack([log_factor / SCATTER, x[:, self._first + 4 :]])
        return np.mean(chdtrc(strain.shape[1], np.sum(strain**2, axis=1)))


def fit_galaxy(data: Measurements, setting: Setting, seed: int, draws: int) -> dict[str, np.ndarray]:
    """One galaxy's draws and the figures of its fit. They depend on its own row and the seed alone."""
    generator, known = np.random.default_rng([seed, key_of(data.id)]), np.isfinite(data.redshift)
    found = _fit(data, setting, draws, generator, *((1, 2) if known else (3, 8)), runs=1)
    if found["ess"] >= MIN_ESS or found["fit/p_value"] < HOPELESS:
        return found
    # The deep atlas of all eras would fill the memory, and a free redshift has many pages to choose from.
    deeper = setting._replace(atlas=setting.deep_atlas) if known else setting
    return _fit(data, deeper, draws, generator, 3, 16, runs=MOST_RUNS)


def _fit(
    data: Measurements,
    setting: Setting,
    draws: int,
    generator: np.random.Generator,
    modes: int,
    starts: int,
    *,
    runs: int,
) -> dict[str, np.ndarray]:
    galaxy = _Galaxy(data, setting)
    problem = Problem(galaxy.weigh, galaxy.dimensions, len(WATCHED), modes, starts)
    values, ess = pooled(problem, draws, generator, MIN_ESS, runs)
    named = dict(zip(COLUMNS, values.T, strict=False))
    flux, x = np.split(values[:, len(COLUMNS) :], [len(data.flux)], axis=1)
    variants = galaxy.variants(x)[0]
    best, fit = galaxy.likelihood(named["redshift"][:PARTICLES]).judge(flux[:PARTICLES])
    spectrum = setting.fluxes.spectrum(galaxy.variants(x[:PARTICLES])[0], best)
    drawn = named | {"traits": variants.traits, "factors": variants.factors, "flux": flux}
    return {
        **{name: values[:draws] for name, values in drawn.items()},
        **fit,
        "ess": np.array(min(ess, _choice(variants.traits))),
        "fit/p_prior": galaxy.ordinariness(x, named["log_factor"]),
        "fit/redshift": named["redshift"][best],
        "fit/spectrum": (spectrum * np.exp(named["log_factor"][best])).astype(np.float32),
    }


def _choice(traits: np.ndarray) -> float:
    """The effective number of the atlas's galaxies that fit, from the pairs of draws that are the same."""
    copies = np.unique(traits.sum(axis=1, dtype=float), return_counts=True)[1]
    return len(traits) * (len(traits) - 1) / max(int(copies @ (copies - 1)), 1)
