"""A catalog as an astropy table."""

import numpy as np
from astropy import units
from astropy.table import Table

from ._catalog import FIELDS, UNKNOWN_UNIT, Catalog
from ._errors import InputError

SAME_TIME = 1e-3
"""Gyr by which a typed time may differ from the catalog's."""


def to_table(catalog: Catalog, t: float | None) -> Table:
    """One row for each galaxy; see `Catalog.to_table`."""
    times = _time_index(catalog, t)
    meta = {**catalog.attrs, "t": catalog.t[times].tolist(), "redshift": catalog.redshift[times].tolist()}
    table = Table(meta=meta)
    for path, values in catalog._rows().items():
        group, _, name = path.rpartition("/")
        if group == "data":
            continue
        # An input's own column may be called `sfr` too.
        if group == "fit" or name in table.colnames:
            name = f"{group}_{name}"
        table[name] = values[:, times] if path in FIELDS else values
        if catalog.units[path] not in ("dimensionless", UNKNOWN_UNIT):
            table[name].unit = _unit(catalog.units[path])
    return table


def _unit(text: str) -> units.UnitBase:
    # astropy would read the h of Mpc/h as an hour.
    if "h" in text.replace("/", " ").replace("^", " ").split():
        return units.UnrecognizedUnit(text)
    return units.Unit(text, parse_strict="silent")


def _time_index(catalog: Catalog, t: float | None) -> int | slice:
    if t is None:
        return 0 if len(catalog.t) == 1 else slice(None)
    nearest = int(np.abs(catalog.t - t).argmin())
    if not abs(catalog.t[nearest] - t) <= SAME_TIME:
        raise InputError(f"the catalog has no time {t} Gyr; the nearest is {catalog.t[nearest]:.4f}")
    return nearest
