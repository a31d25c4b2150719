"""Users' files: tables as people save them, and the halo formats of simulations.

A `TableFile` knows a container (text, HDF5, FITS), a `Reader` knows what its columns mean, and a
`Source` joins the readers of several files. `Conventions` is the one place that decides units.
"""

from ._memory import memory_source, table_from_columns
from ._options import ReadOptions
from ._own_catalog import catalog_halos
from ._raw import Histories, Peaks, RawHalos
from ._source import Paths, Piece, Source, open_source
from ._tables._cells import csv_safe
from ._tables._open import read_table
from ._tables._table import Table

__all__ = [
    "Histories",
    "Paths",
    "Peaks",
    "Piece",
    "RawHalos",
    "ReadOptions",
    "Source",
    "Table",
    "catalog_halos",
    "csv_safe",
    "memory_source",
    "open_source",
    "read_table",
    "table_from_columns",
]
