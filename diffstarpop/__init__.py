"""A differentiable forward model of galaxy populations."""

from typing import TYPE_CHECKING

from ._errors import DiffstarPopWarning, InputError
from ._lazy import lazy_names as _lazy_names
from ._version import __version__

if TYPE_CHECKING:
    from ._catalog import Catalog, iter_catalog, read_catalog
    from ._fit import fit
    from ._halo_input import read_halos
    from ._halo_population import assembly_log_prob, formation_percentile
    from ._halos import Halos
    from ._infer import Posterior, infer
    from ._mock import mock
    from ._model import Model, load_model
    from ._populate import populate

_MODULES = {
    "Catalog": "_catalog",
    "Halos": "_halos",
    "Model": "_model",
    "Posterior": "_infer",
    "assembly_log_prob": "_halo_population",
    "fit": "_fit",
    "formation_percentile": "_halo_population",
    "infer": "_infer",
    "iter_catalog": "_catalog",
    "load_model": "_model",
    "mock": "_mock",
    "populate": "_populate",
    "read_catalog": "_catalog",
    "read_halos": "_halo_input",
}

__all__ = [
    "Catalog",
    "DiffstarPopWarning",
    "Halos",
    "InputError",
    "Model",
    "Posterior",
    "__version__",
    "assembly_log_prob",
    "fit",
    "formation_percentile",
    "infer",
    "iter_catalog",
    "load_model",
    "mock",
    "populate",
    "read_catalog",
    "read_halos",
]


__getattr__ = _lazy_names(__name__, _MODULES)


def __dir__() -> list[str]:
    return list(__all__)
