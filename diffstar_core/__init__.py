from ._bursts import BurstParams, evolve_bursty
from ._evolve import History, evolve
from ._params import GalaxyParams, HaloParams
from ._fitting._galaxy import GalaxyFit, fit_galaxy
from ._fitting._halo import HaloFit, fit_halo
from ._fitting._status import FitStatus
