"""The shipped model `observed`: `python -m calibration.recipes.observed DATA`.

It meets the surveys in `DATA/observed`, `light` and `clustering`. What counts cannot tell is held by
priors from simulations.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from diffstarpop import Model
from diffstarpop._cosmology import DEFAULT_COSMOLOGY, Cosmology

from .._objective import Objective
from .._solve import WITH_ACCRETION, Comparison, Pace, solve
from .._targets import Target
from ._believable import believable, few_lulls
from ._clustering import sdss_lensing, sdss_wp
from ._emphasis import emphasis
from ._light import light_targets
from ._shipping import Row, as_prior, mass_bin, mass_error, records, ship, tabulated
from .tng2 import accreted_shares

CREDIT = (
    "the surveys that its offsets name, through other projects' compilations and not checked against the "
    "papers; priors from IllustrisTNG and UniverseMachine"
)
STEPS = 1100
PACE = Pace(stage_ends=(0.03, 0.08, 0.18, 0.36, 0.62), peak_rate=0.13, decay=0.07)
"""Fewer stages than usual: with light, each stage's Jacobian costs as much as 60 steps."""
BATCH = 2 * 21 * 512
FREE = (
    "star_forming",
    "quenched",
    "accretion",
    "light.dust*",
    "light.clouds*",
    "light.metals",
    "*.metals_[mt]*",
)
"""Counts cannot tell the dust curve's slope or the metals' scatter. Fitted, they drift from real ones."""
LAST_REDSHIFT = 8.5
PAPERS = {"hubble": 0.7, "omega_m": 0.3}
BRIGHT_ONLY = ("Adams2023_compilation", "Bouwens2015", "Finkelstein2015", "MadauDickinson2014", "Yoshida2007")
"""Above z = 4 these count the ultraviolet light of galaxies with over about 0.3 Msun/yr."""
PASSIVE_ERRORS = {"satellites": 0.04, "centrals": 0.06}
SCATTER = (0.2, 0.15)
"""Dex in stellar mass at a given halo mass, up to 10^12 Msun and from 10^13."""
MAIN_SEQUENCE_WIDTH = 0.22
"""Dex in the smooth sSFR. With bursts, that makes the 0.3 dex that surveys find."""
BELOW_THE_SEQUENCE = {1: 0.14, 2: 0.05, 3: 0.03}
"""By redshift, the largest share of central dwarfs whose sSFR is under 1.5 over the age of the universe."""
GIANTS = {13.4: 11.45, 13.8: 11.7, 14.2: 11.9, 14.6: 12.1}
"""By the lowest log10 halo mass of a bin, the largest mean log10 stellar mass of centrals. They are about
those of Kravtsov et al. (2018), who count the faint envelopes."""
DWARFS_DUST = {8.6: 0.1, 9.2: 0.2}
"""A_V in mag by the lowest log10 stellar mass of a bin: roughly what Garn & Best (2010) imply for stars."""


def _survey_rows(path: Path, statistic: str, floor: float, offset: float) -> Iterator[tuple[Row, Row]]:
    """Each record that we reach, with the cells that all surveys' tables have."""
    for record in records(path):
        low, high = record.get("z_min", math.nan), record.get("z_max", math.nan)
        redshift = (low + high) / 2 if low < high else record["z"]
        if np.fmax(redshift, high) > LAST_REDSHIFT:
            continue
        when = {"redshift_min": low, "redshift_max": high} if low < high else {"redshift": redshift}
        # A value that was read off a fit has no errors, and one with only the upper is a limit.
        errors = {"error_low": np.fmax(record["err_lo"], 0.01), "error_high": np.fmax(record["err_hi"], 0.01)}
        limit = int(math.isnan(record["err_lo"]) and not math.isnan(record["err_hi"]))
        trust = {"upper_limit": limit, "error_floor": floor, "offset_prior": offset}
        cells = {"statistic": statistic, "source": record["source"], **when, **errors, **trust, **PAPERS}
        yield record | {"z": redshift}, cells


def _mass_function(folder: Path) -> Iterator[Row]:
    for record, cells in _survey_rows(folder / "mass_function.csv", "mass_function", 0.08, 0.01):
        if record["logmstar_min"] > 7.9 and record["log_phi"] > -6.2:
            # Where the counts fall steeply, a small error in the masses is a large one in the number.
            cells["error_floor"] += 0.15 * max(-4.5 - record["log_phi"], 0)
            yield {
                **cells,
                **mass_bin(record),
                "scatter": mass_error(record["z"]),
                "log_value": record["log_phi"],
            }


def _passive_fraction(folder: Path) -> Iterator[Row]:
    for record, cells in _survey_rows(folder / "passive_fraction.csv", "passive_fraction", 0.06, 0.01):
        if record["logmstar_max"] < 12.3:
            # 0.2 over the age of the universe is close to the cuts in colour.
            cut = "1e-11" if record["definition"].startswith("sSFR<1e-11") else "0.2/t"
            yield {
                **cells,
                **mass_bin(record),
                "scatter": mass_error(record["z"]),
                "ssfr_cut": cut,
                "value": record["fraction"],
            }


def _mean_ssfr(folder: Path) -> Iterator[Row]:
    for record, cells in _survey_rows(folder / "ssfr.csv", "mean_ssfr", 0.12, 0.015):
        if (record["average"], record["population"]) == ("mean", "all") and record["logmstar"] < 11.6:
            own = mass_bin(
                {"logmstar_min": record["logmstar"] - 0.1, "logmstar_max": record["logmstar"] + 0.1}
            )
            # Most errors are an allowance for systematics, which the floor and the offset stand for.
            cells |= {end: min(cells[end], 0.08) for end in ("error_low", "error_high")}
            yield {**cells, **own, "scatter": mass_error(record["z"]), "log_value": record["log_ssfr"]}


def _cosmic_sfr(folder: Path) -> Iterator[Row]:
    for record, cells in _survey_rows(folder / "cosmic_sfr.csv", "sfr_density", 0.15, 0.03):
        bright = record["z"] > 4 and record["source"] in BRIGHT_ONLY
        yield {**cells, "logsfr_min": -0.5 if bright else None, "log_value": record["log_csfr"]}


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


def _scatter() -> Iterator[Row]:
    """In bins that are `width` dex wide, which the slope of the relation adds to."""
    width = 0.4
    for redshift, heaviest in ((0, 14.6), (1, 13.8), (2, 13.0), (4, 12.2), (7, 11.4)):
        for population, low in product(("centrals", "satellites"), np.arange(10.2, heaviest, width)):
            slope = np.interp(low + width / 2, [11.3, 12.3], [1.7, 0.55])
            limits = {
                "redshift": redshift,
                "population": population,
                "logmh_min": low,
                "logmh_max": low + width,
            }
            if population == "centrals" or redshift < 2:
                value = math.hypot(np.interp(low + width / 2, [12, 13], SCATTER), slope * width / 12**0.5)
                yield {
                    "statistic": "std",
                    "quantity": "logmstar_total",
                    **limits,
                    "value": value,
                    "error": 0.02 + 0.02 * (population != "centrals"),
                }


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
            yield {
                "statistic": "mean",
                "quantity": "logmstar_total",
                "population": "centrals",
                "redshift": redshift,
                "logmh_min": low,
                "logmh_max": low + 0.4,
                "value": most,
                "error": 0.04,
                "upper_limit": 1,
            }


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


def surveys(folder: Path, cosmology: Cosmology) -> list[Target]:
    """The surveys' tables as targets. Their floors are our guess, so a large pull counts linearly."""
    makers = (_mass_function, _passive_fraction, _mean_ssfr, _cosmic_sfr)
    tables = {f"{maker.__name__.strip('_')}.csv": maker(folder) for maker in makers}
    return [replace(target, guessed_error=True) for target in tabulated(tables, cosmology)]


def _objective(data: Path, seed: int) -> Objective:
    cosmology = DEFAULT_COSMOLOGY
    priors = {
        "prior_accreted_tng.csv": accreted_shares(data / "tng" / "accreted_fraction.csv", "TNG100", 0.1),
        "prior_passive.csv": _passive_by_status(data / "um_dr1" / "passive_fraction_by_host.csv"),
        "prior_scatter.csv": _scatter(),
        "prior_main_sequence.csv": _main_sequence(),
        "prior_one_sequence.csv": _one_sequence(),
        "prior_giants.csv": _giants(),
        "prior_dust.csv": _dust_of_dwarfs(),
    }
    targets: list[Any] = [
        *surveys(data / "observed", cosmology),
        *light_targets(data / "light", cosmology),
        *sdss_wp(data / "clustering", cosmology),
        *sdss_lensing(data / "clustering", cosmology),
        *as_prior(tabulated(priors, cosmology)),
        *believable(cosmology),
        *few_lulls(cosmology),
    ]
    return Objective(targets, free=FREE, seed=seed, min_mass=9.5, batch_size=BATCH)


def make(data: Path, *, seed: int, **options: Any) -> tuple[Model, Comparison]:
    """Calibrate from the neutral model."""
    return solve(_objective(data, seed), steps=STEPS, pace=PACE, emphasis=emphasis, **options)


if __name__ == "__main__":
    ship("observed", make, stellar_mass=WITH_ACCRETION, credit=CREDIT, bursts="tng")
