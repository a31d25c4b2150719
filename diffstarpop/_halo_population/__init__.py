"""The built-in population of halos: how many there are of each mass, and how they assembled."""

from ._assembly import draw_assembly
from ._distribution import assembly_log_prob, formation_percentile
from ._mass_function import MassFunction
from ._mock import mock_halos

__all__ = ["MassFunction", "assembly_log_prob", "draw_assembly", "formation_percentile", "mock_halos"]
