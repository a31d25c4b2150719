"""Summary statistics of galaxy populations, and calibration of the model to them.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
