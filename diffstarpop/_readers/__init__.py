"""Users' files: tables as people save them, and the halo formats of simulations."""

from ._cells import csv_safe
from ._open import read_table
from ._table import Table

__all__ = ["Table", "csv_safe", "read_table"]
