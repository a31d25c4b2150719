"""Summary statistics of galaxy populations, and calibration of the model to them."""

from typing import TYPE_CHECKING

from diffstarpop._lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from ._calibrate import CalibrationError, calibrate
    from ._comparison import Comparison, Outcome, compare
    from ._likelihood import fit_parameters
    from ._measure import Measurement, measure
    from ._problem import Problem
    from ._report import report
    from ._targets import Sample, Statistic

_MODULES = {
    "CalibrationError": "_calibrate",
    "Comparison": "_comparison",
    "Measurement": "_measure",
    "Outcome": "_comparison",
    "Problem": "_problem",
    "Sample": "_targets",
    "Statistic": "_targets",
    "calibrate": "_calibrate",
    "compare": "_comparison",
    "fit_parameters": "_likelihood",
    "measure": "_measure",
    "report": "_report",
}

__all__ = [
    "CalibrationError",
    "Comparison",
    "Measurement",
    "Outcome",
    "Problem",
    "Sample",
    "Statistic",
    "calibrate",
    "compare",
    "fit_parameters",
    "measure",
    "report",
]


__getattr__ = _lazy_names(__name__, _MODULES)


def __dir__() -> list[str]:
    return list(__all__)
