"""The shipped model `um`: `python -m calibration.recipes.um DATA`."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from diffstarpop import Model

from .._calibrate import solve
from .._comparison import Comparison, comparison_of
from .._problem import Problem
from ._shipping import paper_table, ship

EMPHASIS = {"log_mcrit": 3.6, "quenched": 6.0}
"""In massive halos the distributions want less of both than the paper. Insisting on the paper's values
from the start ends in a worse minimum, so its rows get this extra weight in the last stage only."""

SHARED = ("quenched.weight.p50", "quenched.q_rejuv.mean.constant")
MOCKS_SHARE = 0.3

STELLAR_MASS = "stars formed in place only: stars accreted in mergers are not counted"
CREDIT = (
    "UniverseMachine DR1 (Behroozi et al. 2019) on SMDPL, as measured by the authors of diffstar; "
    "Alarcon et al. (2023)"
)


def make(data: Path, **options: Any) -> tuple[Model, Comparison]:
    """Calibrate from the neutral model, on the distributions and the paper's statistics together."""
    with TemporaryDirectory() as folder:
        tables = [
            data / "um" / "mstar_pdf.csv",
            data / "um" / "ssfr_pdf.csv",
            paper_table("um", Path(folder)),
        ]
        problem = Problem(tables, halos=data / "um" / "weighted_halos.csv")
    emphasis = np.array([EMPHASIS.get(target.quantity, 1.0) for target in problem._targets])
    model, _ = solve(problem, emphasis=emphasis[problem._tally.owner], **options)
    return balance(model, problem)


def balance(model: Model, problem: Problem) -> tuple[Model, Comparison]:
    """Move two coefficients part of the way to where the built-in halos would have them.

    Mocks must meet the paper's fractions too, and their halos differ from the simulation's few shapes.
    """
    with TemporaryDirectory() as folder:
        table = paper_table("um", Path(folder), quantities=("quenched", "rejuvenated"))
        on_mocks, _ = solve(Problem(table, start=model, free=SHARED), steps=60, draws=0)
    shift = MOCKS_SHARE * (on_mocks._vector - model._vector)
    provenance = dict(model.provenance)
    vector, draws = (model._vector + shift).round(5), (model._draws + shift).round(5)
    comparison = comparison_of(problem, vector, provenance["held_out"])
    provenance["scores"] = comparison.scores
    return replace(model, _vector=vector, _draws=draws, provenance=provenance), comparison


if __name__ == "__main__":
    ship("um", make, stellar_mass=STELLAR_MASS, credit=CREDIT)
