"""The table of halos, their random numbers, and the built-in population with its assembly histories."""

from ._abundance import host_density, subhalos_per_host
from ._assembly import draw_assembly
from ._coordinates import growth_curve, half_range, peak_range, squash
from ._distribution import (
    Coefficients,
    assembly_log_density,
    assembly_log_prob,
    formation_percentile,
    half_time_law,
    half_time_percentile,
    log_abundance,
    peak_time_law,
    shape_law,
)
from ._early_growth import hastened
from ._frame import AXES, Frame, axis_column
from ._hosts import (
    CRITICAL_DENSITY,
    SUBHALO_SLOPE,
    concentration,
    orbit,
    subhalo_amplitude,
    subhalo_shape,
    subhalos_in_host,
    virial_radius,
)
from ._linear import bias_at, growth, host_bias, linear_power, virial_contrast
from ._mass_function import LOG_MASSES, MAX_REDSHIFT, MIN_MASS_RANGE, MassFunction
from ._mock import draw_present, infall_haste, mock_halos, with_later_infall
from ._random import Stream, Words, as_normals, id_words, normals, seed_words, uniforms, uniforms_of_streams
from ._table import UNKNOWN_HOST, Halos, check_unique, concatenate_halos, first_repeat, join_columns
from ._today import UNIFORMS, draw_today

__all__ = [
    "AXES",
    "CRITICAL_DENSITY",
    "LOG_MASSES",
    "MAX_REDSHIFT",
    "MIN_MASS_RANGE",
    "SUBHALO_SLOPE",
    "UNIFORMS",
    "UNKNOWN_HOST",
    "Coefficients",
    "Frame",
    "Halos",
    "MassFunction",
    "Stream",
    "Words",
    "as_normals",
    "assembly_log_density",
    "assembly_log_prob",
    "axis_column",
    "bias_at",
    "check_unique",
    "concatenate_halos",
    "concentration",
    "draw_assembly",
    "draw_present",
    "draw_today",
    "first_repeat",
    "formation_percentile",
    "growth",
    "growth_curve",
    "half_range",
    "half_time_law",
    "half_time_percentile",
    "hastened",
    "host_bias",
    "host_density",
    "id_words",
    "infall_haste",
    "join_columns",
    "linear_power",
    "log_abundance",
    "mock_halos",
    "normals",
    "orbit",
    "peak_range",
    "peak_time_law",
    "seed_words",
    "shape_law",
    "squash",
    "subhalo_amplitude",
    "subhalo_shape",
    "subhalos_in_host",
    "subhalos_per_host",
    "uniforms",
    "uniforms_of_streams",
    "virial_contrast",
    "virial_radius",
    "with_later_infall",
]
