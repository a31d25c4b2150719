"""The flat cosmology that turns redshifts into times, and the ways a user names one."""

import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import InputError

HUBBLE_TIME = 9.777922216807891
"""1 / (100 km/s/Mpc), in Gyr."""

_USAGE = "give it as Om=0.307,h=0.678, and optionally Ob=0.048"

_SPELLINGS = {
    "omega_m": ("om", "om0", "omegam", "omegam0", "omega0", "omegamatter"),
    "omega_l": ("ol", "ol0", "ode0", "omegal", "omegalambda"),
    "omega_b": ("ob", "ob0", "omegab", "omegab0", "omegabaryon"),
    "hubble": ("h", "h0", "hubble", "hubbleparam", "littleh"),
    "f_baryon": ("fb", "fbaryon"),
    "t0": ("t0",),
}
_KEYS = {spelling: key for key, spellings in _SPELLINGS.items() for spelling in spellings}


@dataclass(frozen=True)
class Cosmology:
    """A flat universe of matter and a cosmological constant, as N-body codes integrate it.

    Attributes:
        omega_m: Matter density today.
        hubble: H0 / (100 km/s/Mpc).
        t0: Age today, Gyr. Where it is not the age that `omega_m` and `hubble` imply, all ages are
            stretched by the same factor, so that redshift 0 is always t0.
        f_baryon: Cosmic baryon fraction, or None where it is unknown.
        source: Where these numbers come from, in a few words.
    """

    omega_m: float
    hubble: float
    t0: float
    f_baryon: float | None = None
    source: str = "given by the user"

    @classmethod
    def flat(
        cls, omega_m: float, hubble: float, *, f_baryon: float | None = None, source: str
    ) -> "Cosmology":
        """The cosmology whose t0 follows from its density and Hubble parameter."""
        if not 0.01 <= omega_m < 1:
            raise InputError(
                f"the cosmology ({source}) has Omega_m = {omega_m:g}; it must be from 0.01 to below 1"
            )
        check_hubble(hubble, f"the cosmology ({source})")
        t0 = HUBBLE_TIME / hubble * 2 / (3 * math.sqrt(1 - omega_m)) * math.asinh(_odds(omega_m))
        return cls(float(omega_m), float(hubble), t0, f_baryon, source)

    def age(self, redshift: ArrayLike) -> NDArray[np.float64]:
        """Time since the Big Bang in Gyr, at redshifts above -1."""
        odds = _odds(self.omega_m)
        scale = 1 / (1 + np.asarray(redshift, dtype=np.float64))
        return self.t0 * (np.arcsinh(odds * scale**1.5) / np.arcsinh(odds))

    def redshift(self, t: ArrayLike) -> NDArray[np.float64]:
        """The inverse of `age`, for times in Gyr above 0."""
        today = np.arcsinh(_odds(self.omega_m))
        phase = today * (np.asarray(t, dtype=np.float64) / self.t0)
        return (np.sinh(today) / np.sinh(phase)) ** (2 / 3) - 1

    def to_dict(self) -> dict[str, Any]:
        """The fields by name, fit for JSON. `Cosmology(**fields)` is the inverse."""
        return asdict(self)

    def describe(self) -> str:
        """One line with the numbers and their source."""
        return (
            f"flat, Omega_m = {self.omega_m:g}, h = {self.hubble:g}, t0 = {self.t0:.5g} Gyr ({self.source})"
        )


def _odds(omega_m: float) -> float:
    return math.sqrt((1 - omega_m) / omega_m)


def check_hubble(hubble: float, name: str) -> None:
    """Refuse a value that cannot be H0 / (100 km/s/Mpc)."""
    if not 0.4 <= hubble <= 1:
        raise InputError(
            f"{name} gives h = {hubble:g}; h is H0 / (100 km/s/Mpc), from 0.4 to 1, such as 0.6774"
        )


DEFAULT_COSMOLOGY = Cosmology(0.3089, 0.6774, 13.8, None, "Planck 2015, the default")
"""For times only: it never supplies the h of a mass unit."""

SIMULATIONS = {
    "tng": Cosmology.flat(0.3089, 0.6774, f_baryon=0.0486 / 0.3089, source="simulation tng"),
    "smdpl": Cosmology.flat(0.307115, 0.6777, f_baryon=0.048206 / 0.307115, source="simulation smdpl"),
    "bolshoi-planck": Cosmology.flat(
        0.30711, 0.678, f_baryon=0.048 / 0.30711, source="simulation bolshoi-planck"
    ),
}


def simulation_name(simulation: str) -> str:
    """The key in `SIMULATIONS` of a name as a user types it."""
    name = re.sub(r"[\s_]+", "-", str(simulation).strip().lower())
    if name not in SIMULATIONS:
        raise InputError(
            f"unknown simulation {simulation!r}: choose from {', '.join(SIMULATIONS)}, "
            "or use --cosmology with numbers"
        )
    return name


def resolve_cosmology(
    simulation: str | None = None, cosmology: Any = None, t0: float | None = None
) -> Cosmology:
    """The cosmology that the user names, or the default.

    Args:
        simulation: "tng", "smdpl" or "bolshoi-planck".
        cosmology: Text such as "Om=0.307,h=0.678" or "0.307,0.678", the same as a mapping or a pair,
            a flat astropy cosmology, or a `Cosmology`.
        t0: Age today in Gyr, in place of the cosmology's own.
    """
    if simulation is not None and cosmology is not None:
        raise InputError("give --simulation or --cosmology, not both: a simulation has its own cosmology")
    if simulation is not None:
        found = SIMULATIONS[simulation_name(simulation)]
    else:
        found = DEFAULT_COSMOLOGY if cosmology is None else _as_cosmology(cosmology)
    return found if t0 is None else with_t0(found, t0, "--t0")


def with_t0(cosmology: Cosmology, t0: float, source: str) -> Cosmology:
    """The same expansion history, stretched to an age of `t0` Gyr today."""
    if not 5 <= t0 <= 30:
        raise InputError(
            f"{source} gives t0 = {t0:g}; t0 is the age of the universe today in Gyr, from 5 to 30"
        )
    if t0 == cosmology.t0:
        return cosmology
    return replace(cosmology, t0=float(t0), source=f"{cosmology.source}, with t0 from {source}")


def parameter_key(spelling: str) -> str | None:
    """Our name for a cosmological parameter, such as "omega_m" for "Om0"; None for anything else."""
    return _KEYS.get(re.sub(r"[\s_-]", "", spelling).lower())


def from_parameters(values: Mapping[str, float], source: str) -> Cosmology:
    """A cosmology from numbers named by `parameter_key`, among them omega_m and hubble."""
    omega_m = values["omega_m"]
    if abs(omega_m + values.get("omega_l", 1 - omega_m) - 1) > 0.005:
        raise InputError(
            f"the cosmology ({source}) has Omega_m = {omega_m:g} and Omega_L = {values['omega_l']:g}; "
            "only flat cosmologies are supported"
        )
    found = Cosmology.flat(omega_m, values["hubble"], source=source)
    f_baryon = values.get("f_baryon", values.get("omega_b", 0) / omega_m)
    if not 0 <= f_baryon < 1:
        raise InputError(
            f"the cosmology ({source}) has a baryon fraction of {f_baryon:g}; it must be from 0 to 1"
        )
    found = replace(found, f_baryon=f_baryon or None)
    return replace(found, t0=with_t0(found, values["t0"], source).t0) if "t0" in values else found


def _as_cosmology(given: Any) -> Cosmology:
    if isinstance(given, Cosmology):
        return given
    if hasattr(given, "Om0"):
        return _from_astropy(given)
    values: dict[str, float] = {}
    try:
        for spelling, value in _named_items(given):
            key = parameter_key(spelling)
            if key is None or key in values:
                raise ValueError(spelling)
            values[key] = float(value)
        if values["hubble"] > 10:
            values["hubble"] /= 100
        if "omega_m" not in values:
            raise KeyError("omega_m")
    except (KeyError, TypeError, ValueError):
        raise InputError(f"cannot read the cosmology {given!r}: {_USAGE}") from None
    return from_parameters(values, "given by the user")


def _named_items(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return [(key, value) for key, value in given.items() if key != "source" and value is not None]
    if isinstance(given, str):
        given = re.split(r"[,;\s]+", re.sub(r"\s*[=:]\s*", "=", given.strip()))
        if all("=" in item for item in given):
            return [(item.partition("=")[0], item.partition("=")[2]) for item in given]
    return list(zip(("Om", "h", "Ob")[: len(given)], given, strict=True))


def _from_astropy(given: Any) -> Cosmology:
    if not given.is_flat or float(given.w(0)) != -1 or float(given.w(1)) != -1:
        raise InputError(f"only flat cosmologies with a cosmological constant are supported, not {given}")
    # Its own age counts radiation and neutrinos, which our closed form leaves out.
    values = {"omega_m": given.Om0, "hubble": given.h, "omega_b": given.Ob0 or 0, "t0": given.age(0).value}
    return from_parameters(
        {key: float(value) for key, value in values.items()}, f"astropy {given.name or 'cosmology'}"
    )
