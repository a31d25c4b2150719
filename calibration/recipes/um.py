"""The shipped model `um`: `python -m calibration.recipes.um DATA`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from diffstarpop import Model

from .._calibrate import solve
from .._comparison import Comparison
from .._problem import Problem
from ._shipping import paper_table, ship

EMPHASIS = {"log_mcrit": 3.6, "quenched": 6.0}
"""In massive halos the distributions want less of both than the paper. Insisting on the paper's values
from the start ends in a worse minimum, so its rows get this extra weight in the last stage only."""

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
    return solve(problem, emphasis=emphasis[problem._tally.owner], **options)


if __name__ == "__main__":
    ship("um", make, stellar_mass=STELLAR_MASS, credit=CREDIT)
