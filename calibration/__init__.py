"""Summary statistics of galaxy populations, and calibration of the model to them.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._measure import Measurement, measure

_MODULES = {
    "Measurement": "_measure",
    "measure": "_measure",
}

__all__ = ["Measurement", "measure"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
