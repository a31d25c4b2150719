"""The shipped model `observed`: `python -m calibration.recipes.observed DATA`.

It meets the surveys in `DATA/observed`, `light` and `clustering`. What counts cannot tell is held by
priors from simulations.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from diffstarpop import Model
from diffstarpop._cosmology import DEFAULT_COSMOLOGY, Cosmology

from .._objective import Objective
from .._solve import WITH_ACCRETION, Comparison, Pace, solve
from .._targets import Target
from ._believable import believable, few_lulls, few_overgrown_dwarfs
from ._clustering import sdss_lensing, sdss_wp
from ._emphasis import emphasis, last_emphasis
from ._light import light_targets
from ._priors import priors
from ._shipping import Row, mass_bin, mass_error, records, ship, tabulated

CREDIT = (
    "the surveys that its offsets name, through other projects' compilations and not checked against the "
    "papers; priors from IllustrisTNG and UniverseMachine"
)
STEPS = 1200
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


def surveys(folder: Path, cosmology: Cosmology) -> list[Target]:
    """The surveys' tables as targets. Their floors are our guess, so a large pull counts linearly."""
    makers = (_mass_function, _passive_fraction, _mean_ssfr, _cosmic_sfr)
    tables = {f"{maker.__name__.strip('_')}.csv": maker(folder) for maker in makers}
    return [replace(target, guessed_error=True) for target in tabulated(tables, cosmology)]


def _objective(data: Path, seed: int) -> Objective:
    cosmology = DEFAULT_COSMOLOGY
    targets: list[Any] = [
        *surveys(data / "observed", cosmology),
        *light_targets(data / "light", cosmology),
        *sdss_wp(data / "clustering", cosmology),
        *sdss_lensing(data / "clustering", cosmology),
        *priors(data, cosmology),
        *believable(cosmology),
        *few_lulls(cosmology),
        *few_overgrown_dwarfs(cosmology),
    ]
    return Objective(targets, free=FREE, seed=seed, min_mass=9.5, batch_size=BATCH)


def make(data: Path, *, seed: int, **options: Any) -> tuple[Model, Comparison]:
    """Calibrate from the neutral model."""
    return solve(
        _objective(data, seed),
        steps=STEPS,
        pace=PACE,
        emphasis=emphasis,
        last_emphasis=last_emphasis,
        **options,
    )


if __name__ == "__main__":
    ship("observed", make, stellar_mass=WITH_ACCRETION, credit=CREDIT, bursts="tng")
