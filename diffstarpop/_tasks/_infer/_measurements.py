"""Rows of photometry, read and checked, as fluxes in microjansky."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._halos import MAX_REDSHIFT
from ..._io._tables import Table, first_of
from ..._support import DiffstarPopWarning, InputError
from ._columns import REDSHIFTS, BandColumns
from ._observations import read_ids, read_marks, without_sign

ZERO_POINT = 23.9
"""The AB magnitude of a microjansky."""

PER_MAG = 0.4 * math.log(10)
"""The relative error of a flux, for each magnitude of error."""

MAGNITUDES = (0, 45)
MIN_REDSHIFT = 1e-3
"""Nearer than this, a redshift gives no distance."""

SHARPEST_LIMIT = 0.01
"""Magnitudes. A limit with no error and no floor is blurred by this much."""

LIMIT_HINT = "mark a limit with 1 in a column {0}_upper_limit, or write it as {1}"


@dataclass(frozen=True, eq=False)
class Measurements:
    """Observed galaxies. The first three arrays have the shape (galaxies,), the rest (galaxies, bands)."""

    id: np.ndarray
    redshift: np.ndarray
    """NaN where unknown."""
    redshift_error: np.ndarray
    """0 where the redshift is exact or unknown."""
    flux: np.ndarray
    """Microjansky, or NaN where the band is missing."""
    error: np.ndarray
    """Microjansky, with the floor."""
    upper_limit: np.ndarray
    floored: np.ndarray
    """Where the floor took the place of the table's error."""

    def __getitem__(self, rows: Any) -> "Measurements":
        return Measurements(*(getattr(self, field.name)[rows] for field in fields(self)))


def read_measurements(
    table: Table, bands: Sequence[BandColumns], error_floor: float, *, stands_in: bool = False
) -> Measurements:
    """Refuse the first row that cannot be meant as it stands. No error is below `error_floor` magnitudes.

    If the floor `stands_in`, it is the error of the bands that have no column of errors.
    """
    columns = zip(
        *(_band(table, band, error_floor, stands_in and error_floor > 0) for band in bands), strict=True
    )
    return Measurements(read_ids(table), *_redshifts(table), *map(np.column_stack, columns))


def _is_mark(values: np.ndarray) -> np.ndarray:
    """NaN, or a number such as 99, -99 or -999. Catalogs often shift those by a correction."""
    size = np.abs(values)
    return ~np.isfinite(values) | (np.abs(size - 99) < 9) | np.isin(np.floor(size), (999, 9999))


def _redshifts(table: Table) -> tuple[np.ndarray, np.ndarray]:
    if not (name := first_of(REDSHIFTS, table.columns)):
        if "redshift_error" in table:
            table.numbers("redshift")
        return np.full(len(table), np.nan), np.zeros(len(table))
    redshift = table.numbers(name, allow_empty=True)
    known = ~(_is_mark(redshift) | (redshift == -1))
    table.require(
        ~known | ((redshift >= MIN_REDSHIFT) & (redshift <= MAX_REDSHIFT)),
        name,
        redshift,
        f"but must be from {MIN_REDSHIFT:g} to {MAX_REDSHIFT:g}; leave it empty where it is unknown",
    )
    error = table.numbers("redshift_error", allow_empty=True) if "redshift_error" in table else 0 * redshift
    error = np.where(known & ~_is_mark(error) & (error != -1), error, 0)
    table.require((error >= 0) & (error <= 5), "redshift_error", error, "but must be from 0 to 5")
    return np.where(known, redshift, np.nan), error


def _band(table: Table, band: BandColumns, floor: float, stands_in: bool) -> tuple[np.ndarray, ...]:
    """One band's flux, error, and whether each is a limit and has the floor's error."""
    sign = ">" if band.microjansky is None else "<"
    hint = LIMIT_HINT.format(band.value, f"{sign}26.5" if band.microjansky is None else f"{sign}0.1")
    table, limit = without_sign(table, band.value, sign)
    if band.limit:
        limit |= read_marks(table, band.limit, hint)
    value = table.numbers(band.value, allow_empty=True, allow_infinite=True)
    name = band.error or f"{band.value}_error"
    if band.error:
        error = table.numbers(name, allow_empty=True, allow_infinite=True)
    elif stands_in or np.all(limit | _is_mark(value)):
        error = np.where(limit | _is_mark(value), np.nan, 0)
    else:
        raise InputError(
            f"{table.name}: there is no column '{name}'; add it, or give one error with --error-floor"
        )

    if band.microjansky is None:
        missing, no_error = _is_mark(value), _is_mark(error)
        sound = missing | ((value > MAGNITUDES[0]) & (value < MAGNITUDES[1]))
        table.require(sound, band.value, value, "but must be an apparent AB magnitude, or 99 if missing")
        _warn(table, missing & (error > 15) & (error < 40), band, f"and its error is no limit here; {hint}")
        flux = 10 ** (0.4 * (ZERO_POINT - np.where(missing, np.nan, value)))
        sigma = PER_MAG * flux * np.where(no_error, 0, error)
    else:
        # A flux can really be near 99 or -99, and so can its error.
        no_error = ~np.isfinite(error) | ((error < 0) & _is_mark(error))
        missing = ~np.isfinite(value) | np.isin(value, (-99, -999, -9999))
        missing |= _is_mark(value) & (no_error | (error == value)) & ~limit
        missing |= (value == 99) & (error == 0)
        flux, sigma = value * band.microjansky[0], np.where(no_error, 0, error) * band.microjansky[1]
        table.require(
            missing | ~limit | (flux > 0) | (sigma > 0), band.value, value, "but a limit is above 0"
        )
        no_error |= (flux <= 0) & (error == 0)
    table.require(missing | no_error | (error >= 0), name, error, f"but cannot be negative; {hint}")
    unweighed = ~missing & no_error & ~limit
    _warn(table, unweighed, band, "since it has a value but no error")
    missing |= unweighed

    flux = np.where(missing, np.nan, flux)
    least = PER_MAG * np.abs(flux) * np.where(limit, max(floor, SHARPEST_LIMIT), floor)
    table.require(
        missing | (np.maximum(sigma, least) > 0), name, error, "which needs an --error-floor above 0"
    )
    return flux, np.maximum(sigma, least), limit & ~missing, ~missing & ~limit & (sigma < least)


def _warn(table: Table, rows: np.ndarray, band: BandColumns, why: str) -> None:
    if rows.any():
        others = f" (and in {rows.sum() - 1:,} later rows)" if rows.sum() > 1 else ""
        message = f"{table.where(int(rows.argmax()))}{others}: {band.value} counts as missing, {why}"
        warnings.warn(message, DiffstarPopWarning, stacklevel=2)
