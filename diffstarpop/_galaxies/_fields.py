"""The histories that a galaxy has. To add one, add it to `FIELDS`.

It can then be asked for with `--fields`, is stored with its unit, and is a quantity of `infer`, `measure` and
target tables: a mass by its logarithm, as `log<name>`, and anything else by its name.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffstar_core import History

from .._support import InputError
from ._accretion import Arrivals
from ._bursts import burst_residual
from ._galaxies import Galaxies


@dataclass(frozen=True, eq=False)
class Evolution:
    """What a field's function is given."""

    galaxies: Galaxies
    t: Array
    """Gyr, of shape (times,) or (n, times)."""
    history: History
    """Those of the kernel's histories that the field `needs`, of shape (n, times)."""

    @cached_property
    def arrivals(self) -> Arrivals | None:
        """The stars that the galaxies accrete, if their model has any."""
        own = self.galaxies
        return own.accretion and Arrivals(own.accretion, own.halo, own.t0)

    def of_accreted(self, function: Callable[[Arrivals, Array], Array]) -> Array:
        """A history of the accreted stars; zero for a model that has none."""
        if self.arrivals is None:
            return jnp.zeros((np.size(self.galaxies.halo.logm0), self.t.shape[-1]), self.t.dtype)
        return function(self.arrivals, self.t)

    @cached_property
    def accreted(self) -> Array:
        """Their surviving mass in Msun, which two fields share."""
        return self.of_accreted(Arrivals.surviving)


class Field(NamedTuple):
    """A history of galaxies."""

    name: str
    unit: str
    """Spelled so that astropy reads it. Masses carry no h."""
    label: str
    """For an axis, in matplotlib's math text."""
    function: Callable[[Evolution], Array]
    """Gives the shape (n, times), differentiably."""
    needs: tuple[str, ...]
    default: bool = False
    """Whether a catalog has it unless other fields are asked for."""
    stellar: bool = False
    """Whether it is a stellar mass, which surveys count galaxies by."""
    measured: bool = True
    """Whether `measure` summarizes it, in a catalog that has it."""
    of_accretion: bool = False
    """Whether it counts accreted stars. It is a `default` only for a model that has them."""
    of_bursts: bool = False
    """Whether it describes the bursts themselves. Only targets can ask for such a field."""


def _of_kernel(name: str, unit: str, label: str, **options: bool) -> Field:
    return Field(name, unit, label, lambda evolution: getattr(evolution.history, name), (name,), **options)


def _burst_residual(name: str, window: float) -> Field:
    def function(evolution: Evolution) -> Array:
        assert evolution.galaxies.bursts is not None
        return burst_residual(evolution.galaxies.bursts, evolution.t, window, evolution.galaxies.t0)

    return Field(name, "dex", f"SFR over {window:g} Gyr, bursty over smooth", function, (), of_bursts=True)


FIELDS = {
    field.name: field
    for field in (
        _of_kernel("sfr", "Msun/yr", "SFR", default=True),
        _of_kernel("mstar", "Msun", r"$M_\star$, formed", default=True, stellar=True),
        _of_kernel("mstar_surviving", "Msun", r"$M_\star$, surviving", default=True, stellar=True),
        _of_kernel("mhalo", "Msun", "peak halo mass", default=True, measured=False),
        _of_kernel("mgas", "Msun", "baryons not in stars", measured=False),
        _of_kernel("mgas_reservoir", "Msun", "gas yet to be consumed", measured=False),
        Field(
            "mstar_accreted",
            "Msun",
            r"$M_\star$, accreted",
            lambda evolution: evolution.accreted,
            (),
            default=True,
            measured=False,
            of_accretion=True,
        ),
        Field(
            "mstar_total",
            "Msun",
            r"$M_\star$, total",
            lambda evolution: evolution.history.mstar_surviving + evolution.accreted,
            ("mstar_surviving",),
            default=True,
            stellar=True,
            of_accretion=True,
        ),
        Field(
            "sfr_accreted",
            "Msun/yr",
            "SFR of the stars accreted by today",
            lambda evolution: evolution.of_accreted(Arrivals.history),
            (),
            measured=False,
            of_accretion=True,
        ),
        _burst_residual("burst_100myr", 0.1),
        _burst_residual("burst_2gyr", 2.0),
    )
}
CATALOG_FIELDS = tuple(name for name, field in FIELDS.items() if not field.of_bursts)
STELLAR_MASSES = tuple(f"log{name}" for name, field in FIELDS.items() if field.stellar)
"""The quantities that are logarithms of a stellar mass."""


def resolve_fields(fields: Iterable[str] | None, *, accretion: bool = False) -> tuple[str, ...]:
    """The histories asked for, in one fixed order so that a compilation serves any other."""
    if fields is None:
        return tuple(x.name for x in FIELDS.values() if x.default and (accretion or not x.of_accretion))
    names = [name.strip() for name in fields.split(",")] if isinstance(fields, str) else list(fields)
    for name in names:
        if name not in CATALOG_FIELDS:
            raise InputError(f"there is no field {name!r}; choose from {', '.join(CATALOG_FIELDS)}")
    return tuple(name for name in CATALOG_FIELDS if name in names)


class _Histories(History):
    """Unlike a plain named tuple, it can take more attributes."""


def as_history(found: Mapping[str, Any]) -> History:
    """Fields as the kernel's `History`. Those that it has no place for become further attributes."""
    if found.keys() <= set(History._fields):
        return History(**found)
    history = _Histories(*map(found.get, History._fields))
    vars(history).update({name: x for name, x in found.items() if name not in History._fields})
    return history
