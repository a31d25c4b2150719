"""What holds `observed` where counts cannot: simulations' results, and our guesses."""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from diffstarpop._cosmology import Cosmology

from .._targets import Target
from ._shipping import Row, as_prior, mass_bin, records, tabulated
from .tng2 import accreted_shares

POPULATIONS = ("centrals", "satellites")
PASSIVE_ERRORS = {"satellites": 0.04, "centrals": 0.06}
SCATTER = (0.2, 0.15)
"""Dex in stellar mass at a given halo mass, up to 10^12 Msun and from 10^13."""
SATELLITE_EXCESS = 0.1
"""Dex. Subhalos go on forming stars for a while after their mass has peaked."""
SATELLITE_HALOS = {0: 13, 1: 13, 2: 12.5, 4: 11.9, 7: 10.7}
"""By redshift, the log10 peak mass below which the last bin of satellites starts."""
MAIN_SEQUENCE_WIDTH = 0.22
"""Dex in the smooth sSFR. With bursts, that makes the 0.3 dex that surveys find."""
BELOW_THE_SEQUENCE = {1: 0.14, 2: 0.05, 3: 0.03}
"""By redshift, the largest share of central dwarfs whose sSFR is under 1.5 over the age of the universe."""
GIANTS = {13.4: 11.45, 13.8: 11.7, 14.2: 11.9, 14.6: 12.1}
"""By the lowest log10 halo mass of a bin, the largest mean log10 stellar mass of centrals. They are about
those of Kravtsov et al. (2018), who count the faint envelopes."""
DWARFS_DUST = {8.6: 0.1, 9.2: 0.2}
"""A_V in mag by the lowest log10 stellar mass of a bin: roughly what Garn & Best (2010) imply for stars."""


def _passive_by_status(path: Path) -> Iterator[Row]:
    """UniverseMachine's, for satellites and for centrals, in bins of 0.8 dex."""
    table = records(path)
    for redshift, low, (population, error) in product((0, 1), (8.0, 8.8, 9.6, 10.4), PASSIVE_ERRORS.items()):
        own = [
            r
            for r in table
            if abs(r["redshift"] - redshift) < 0.01 and -0.01 < r["logmstar_min"] - low < 0.79
        ]
        value = np.average([r[f"fq_{population}"] for r in own], weights=[r[f"n_{population}"] for r in own])
        cells = {
            "statistic": "passive_fraction",
            "population": population,
            "redshift": redshift,
            "ssfr_cut": 1e-11,
        }
        yield {
            **cells,
            **mass_bin({"logmstar_min": low, "logmstar_max": low + 0.8}),
            "value": value,
            "error": error,
        }


def _in_halos(statistic: str, population: str, redshift: float, low: float, width: float) -> Row:
    """The cells that ask for a statistic of log10 total stellar mass in a bin of log10 halo mass."""
    return {
        "statistic": statistic,
        "quantity": "logmstar_total",
        "population": population,
        "redshift": redshift,
        "logmh_min": low,
        "logmh_max": low + width,
    }


def _scatter() -> Iterator[Row]:
    """In bins that are `width` dex wide, which the slope of the relation adds to."""
    width = 0.4
    for redshift, heaviest in ((0, 14.6), (1, 13.8), (2, 13.0), (4, 12.2), (7, 11.4)):
        for population, low in product(POPULATIONS, np.arange(10.2, heaviest, width)):
            slope = np.interp(low + width / 2, [11.3, 12.3], [1.7, 0.55])
            if population == "centrals" or redshift < 2:
                value = math.hypot(np.interp(low + width / 2, [12, 13], SCATTER), slope * width / 12**0.5)
                error = 0.02 if population == "centrals" else 0.04
                yield _in_halos("std", population, redshift, low, width) | {"value": value, "error": error}


def _most_scatter() -> Iterator[Row]:
    """Where `_scatter` says nothing: for the lightest halos, and for early satellites."""
    for redshift, population in product((0, 1, 2, 4), POPULATIONS):
        for low in (9.5, 9.85, 10.2, 11.0, 11.8):
            if low < 10 or (population == "satellites" and redshift >= 2):
                limit = {"value": 0.36, "error": 0.04, "upper_limit": 1}
                yield _in_halos("std", population, redshift, low, 0.35) | limit


def _like_centrals() -> Iterator[Row]:
    """Satellites' mean stellar mass. They are few at early times, so a fit is free to give them no stars.

    The two rows of a bin share a free offset, which leaves only their difference.
    """
    width = 0.6
    for redshift, heaviest in SATELLITE_HALOS.items():
        for low in np.arange(9.6, heaviest, width):
            offset = {"source": f"halos of {low:.1f} at z = {redshift}", "offset_prior": 100, "error": 0.1}
            for population, value in zip(POPULATIONS, (9, 9 + SATELLITE_EXCESS), strict=True):
                yield _in_halos("mean", population, redshift, low, width) | offset | {"value": value}


def _main_sequence() -> Iterator[Row]:
    """Its least width. A fit to means alone makes it a thin line.

    The cut lies about 0.6 dex below it, so that a tail of fading galaxies cannot stand in for the width.
    """
    for redshift, low in product((0.5, 1, 2, 3), (8.6, 9.4, 10.2)):
        yield {
            "statistic": "std",
            "quantity": "logssfr_age",
            "redshift": redshift,
            **mass_bin({"logmstar_min": low, "logmstar_max": low + 0.8}),
            "logssfr_age_min": 0.05 if low < 10 else -0.15,
            "value": MAIN_SEQUENCE_WIDTH,
            "error_low": 0.025,
            "error_high": 0.15,
        }


def _one_sequence() -> Iterator[Row]:
    """A fit would let many dwarfs form early and stall, for the sake of the first billion years' counts."""
    for (redshift, share), low in product(BELOW_THE_SEQUENCE.items(), (8.0, 8.6)):
        yield {
            "statistic": "passive_fraction",
            "population": "centrals",
            "redshift": redshift,
            **mass_bin({"logmstar_min": low, "logmstar_max": low + 0.6}),
            "ssfr_cut": "1.5/t",
            "value": share,
            "error": 0.03,
            "upper_limit": 1,
        }


def _giants() -> Iterator[Row]:
    """The counts end near 10^12 Msun, so a fit is free to put far heavier galaxies in clusters."""
    for redshift, (low, most) in product((0, 1), GIANTS.items()):
        if low + redshift < 15:
            limit = {"value": most, "error": 0.04, "upper_limit": 1}
            yield _in_halos("mean", "centrals", redshift, low, 0.4) | limit


def _dust_of_dwarfs() -> Iterator[Row]:
    """Its least amount. A fit would take it all away, to make up for SFRs that are too low."""
    for redshift, (low, av) in product((0.3, 1, 2), DWARFS_DUST.items()):
        yield {
            "statistic": "mean",
            "quantity": "dust_av",
            "redshift": redshift,
            **mass_bin({"logmstar_min": low, "logmstar_max": low + 0.6}),
            "value": av,
            "error_low": 0.04,
            "error_high": 0.3,
        }


def priors(data: Path, cosmology: Cosmology) -> list[Target]:
    """All of them, from the folder of data."""
    tables = {
        "prior_accreted_tng.csv": accreted_shares(data / "tng" / "accreted_fraction.csv", "TNG100", 0.1),
        "prior_passive.csv": _passive_by_status(data / "um_dr1" / "passive_fraction_by_host.csv"),
        "prior_scatter.csv": _scatter(),
        "prior_satellites.csv": _like_centrals(),
        "prior_most_scatter.csv": _most_scatter(),
        "prior_main_sequence.csv": _main_sequence(),
        "prior_one_sequence.csv": _one_sequence(),
        "prior_giants.csv": _giants(),
        "prior_dust.csv": _dust_of_dwarfs(),
    }
    return as_prior(tabulated(tables, cosmology))
