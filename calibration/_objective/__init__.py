"""From hyperparameters to pulls: halos, batches, galaxies, sums and the prior."""

from ._batches import Batch
from ._forward import Evolved, Latent
from ._likelihood import fit_parameters
from ._objective import BUILT_IN_KEY, CURVATURE, EVALUATION, HOLDOUT, POSTERIOR, TRAINING, Objective
from ._problem import Problem
from ._shares import Share

__all__ = [
    "BUILT_IN_KEY",
    "CURVATURE",
    "EVALUATION",
    "HOLDOUT",
    "POSTERIOR",
    "TRAINING",
    "Batch",
    "Evolved",
    "Latent",
    "Objective",
    "Problem",
    "Share",
    "fit_parameters",
]
