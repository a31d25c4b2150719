"""Summary statistics of a catalog, as target tables."""

from ._measure import measure
from ._measurement import Measurement

__all__ = ["Measurement", "measure"]
