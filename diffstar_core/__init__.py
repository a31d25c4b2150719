"""One galaxy: the Diffstar kernel and its fitters, as JAX functions with no files and no printing."""

from ._bursts import BurstParams, evolve_bursty
from ._evolve import History, evolve
from ._fitting._galaxy import GalaxyFit, fit_galaxy
from ._fitting._halo import HaloFit, fit_halo
from ._fitting._status import FitStatus
from ._params import GalaxyParams, HaloParams

__all__ = [
    "BurstParams",
    "FitStatus",
    "GalaxyFit",
    "GalaxyParams",
    "HaloFit",
    "HaloParams",
    "History",
    "evolve",
    "evolve_bursty",
    "fit_galaxy",
    "fit_halo",
]
