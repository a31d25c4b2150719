"""Telling the halo formats apart by their content."""

from pathlib import Path

from .._errors import InputError
from . import _peak_table
from ._consistent_trees import ConsistentTrees, has_trees
from ._halo_table import HaloTable
from ._history_tables import LongHistories, WideHistories
from ._options import ReadOptions
from ._own_catalog import OwnCatalog
from ._peak_table import CURRENT_MASS, Flavour, PeakTable
from ._reader import Reader
from ._sublink import SubLink
from ._tables._hdf5 import HDF5File, open_hdf5
from ._tables._names import LOG_PEAK_MASS, PARAMETERS, PEAK_MASS, first_of, listing
from ._tables._open import is_hdf5, open_table
from ._tables._table_file import TableFile
from ._tables._text import TextFile
from ._universe_machine import HISTORY_SUFFIX, SfhCatalog


def is_catalog(path: Path) -> bool:
    """Whether a file is a catalog of ours, of any version."""
    if not is_hdf5(path):
        return False
    with open_hdf5(path, str(path)) as file:
        return (
            "halo_id" in file
            and "halo/logm0" in file
            and ("params" in file or "format_version" in file.attrs)
        )


def open_reader(path: Path, options: ReadOptions, *, histories: bool = False) -> Reader:
    """The reader for a file. With `histories`, a catalog of ours gives its histories, not its halos."""
    if is_catalog(path):
        return OwnCatalog(path, options, histories=histories)
    file = open_table(path)
    names = set(file.header.names)
    if isinstance(file, HDF5File):
        if {"subhaloid", "snapnum"} <= names:
            return SubLink(file, options)
        if "mhalo" in file.labels and len(file.shapes[file.labels["mhalo"]]) > 1:
            return WideHistories(file, options)
    if isinstance(file, TextFile):
        if any(name.endswith(HISTORY_SUFFIX) for name in names):
            return SfhCatalog(file, options)
        if {"scale", "desc_id"} <= names and has_trees(file):
            return ConsistentTrees(file, options)
    return table_reader(file, options)


def table_reader(file: TableFile, options: ReadOptions) -> Reader:
    """The reader for a plain table, in a file or in memory."""
    names = set(file.header.names)
    if names & set(PARAMETERS[1:4]):
        return HaloTable(file, options)
    has_peak = first_of((*PEAK_MASS, *LOG_PEAK_MASS), names) is not None
    if "mhalo" in names and (not has_peak or _repeats_ids(file)):
        return LongHistories(file, options)
    if has_peak or names & set(CURRENT_MASS):
        return PeakTable(file, options, _flavour(file, names))
    raise InputError(
        f"{file.name}: no halos in a form that we know; it has {listing(file.header.names)}. Beside halo_id "
        "we need logm0, logtc, early_index and late_index; or mhalo with t_gyr or redshift; or mpeak"
    )


def _repeats_ids(file: TableFile) -> bool:
    span = next(file.spans(), None)
    if span is None or "halo_id" not in file.header.names:
        return False
    ids = file.read(span, ["halo_id"]).integers("halo_id")
    return 2 * len(set(ids.tolist())) <= len(ids)


def _flavour(file: TableFile, names: set[str]) -> Flavour:
    # Only text behind "#" is taken to come straight from a simulation code. Anything else has been
    # through someone's script, which may have changed the units.
    if isinstance(file, TextFile) and file.layout.is_commented and "id" in names:
        if {"mp", "upid"} <= names:
            return _peak_table.SFR_CATALOG
        is_numbered = file.layout.labels[0].endswith("(0)")
        if "scale" in names and (is_numbered or names & {"mvir", "desc_id", "halfmass_scale", "mpeak_scale"}):
            return _peak_table.HLIST
        if {"descid", "mvir"} <= names:
            return _peak_table.ROCKSTAR
    from_a_code = names & {"mp", "halo_mpeak", "halo_mvir"} or (
        "halo_id" not in names and names & {"mvir", "scale", "halfmass_scale"}
    )
    return _peak_table.FOREIGN if from_a_code else _peak_table.PLAIN
