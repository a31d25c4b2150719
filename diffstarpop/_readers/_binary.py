"""Tables whose columns are arrays already: HDF5, FITS, and tables in memory."""

import warnings
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .._errors import DiffstarPopWarning, InputError
from ._limits import check_columns, rows_per_piece
from ._names import ID, Header, first_of, listing, split_label
from ._table import Table
from ._table_file import Span, TableFile

MAX_VECTOR = 16
"""A column of short vectors, such as positions, becomes the columns name_0, name_1 and so on."""


class ArrayFile(TableFile):
    """A table of named arrays of one length."""

    length: int
    _sources: dict[str, tuple[str, int | None]]

    @abstractmethod
    def _arrays(self) -> AbstractContextManager[Any]:
        """Something that gives each array by its label, for as long as the file is open."""

    def _set_columns(self, shapes: Mapping[str, tuple[int, ...]], units: Mapping[str, str | None]) -> None:
        """Keep the arrays that have a value or a short vector for each row."""
        check_columns(len(shapes), self.name)
        shapes = {label: shape for label, shape in shapes.items() if shape}
        labels = {split_label(label)[0]: label for label in shapes}
        if not labels:
            raise InputError(f"{self.name}: there is no table in it")
        self.length = shapes[
            labels[first_of(ID, labels) or min(labels, key=lambda x: len(shapes[labels[x]]))]
        ][0]
        sources: list[tuple[str, int | None]] = []
        self.others = {}
        for label, shape in shapes.items():
            if shape == (self.length,):
                sources.append((label, None))
            elif len(shape) == 2 and shape[0] == self.length and shape[1] <= MAX_VECTOR:
                sources += [(label, index) for index in range(shape[1])]
            else:
                self.others[split_label(label)[0]] = shape
        spelled = [label if index is None else f"{label}_{index}" for label, index in sources]
        self.header = Header.from_labels(spelled, [units.get(label) for label, _ in sources])
        self._sources = dict(zip(self.header.names, sources, strict=True))

    def check_others(self, needed: Collection[str]) -> None:
        """Refuse a needed array that is no column, and warn of any other."""
        for name in sorted(set(needed) & set(self.others)):
            raise InputError(f"{self.name}: '{name}' has shape {self.others[name]}, not ({self.length},)")
        if self.others:
            message = (
                f"{self.name}: left out, as they lack one value for each halo: {listing(list(self.others))}"
            )
            warnings.warn(message, DiffstarPopWarning, stacklevel=1)

    def spans(self, width: int = 0) -> Iterator[Span]:
        step = rows_per_piece(width or len(self._sources))
        for start in range(0, self.length, step):
            stop = min(start + step, self.length)
            yield Span(start, stop, stop - start)

    def read(self, span: Span, only: Collection[str] | None = None) -> Table:
        cells = {}
        with self._arrays() as arrays:
            for name, (label, index) in self._sources.items():
                if only is None or name in only:
                    values = arrays[label][span.start : span.stop]
                    cells[name] = plain_array(values if index is None else values[:, index])
        return Table(self.name, self.header, cells, np.arange(span.start, span.stop) + 1)


class HDF5File(ArrayFile):
    """One dataset a column, at the root or in one group; or one compound dataset, as astropy writes."""

    def __init__(self, path: Path) -> None:
        self.path, self.name, self.container, self.comments = path.absolute(), str(path), "HDF5", []
        with open_hdf5(self.path, self.name) as file:
            node = _find_table(file, self.name)
            self.location = node.name
            self.meta = {**attributes(file), **attributes(file.get("Header")), **attributes(node)}
            if isinstance(node, h5py.Dataset):
                shapes = {label: node.shape + node.dtype[label].shape for label in node.dtype.names}
                units = self._astropy_units(file.get(f"{node.name}.__table_column_meta__"))
            else:
                datasets = {label: x for label, x in node.items() if isinstance(x, h5py.Dataset)}
                shapes = {label: x.shape for label, x in datasets.items()}
                units = {label: unit_of(x) for label, x in datasets.items()}
                self.meta |= {label: x[()] for label, x in datasets.items() if x.shape == ()}
        self.labels = {split_label(label)[0]: label for label in shapes}
        self.shapes, self.stated_units = shapes, units
        self._set_columns(shapes, units)

    def array(self, name: str, rows: slice = slice(None)) -> NDArray[Any]:
        """Rows of a dataset of any shape, by its normalized name."""
        with self._arrays() as arrays:
            return plain_array(arrays[self.labels[name]][rows])

    def set_aside(self, names: Collection[str]) -> None:
        """Make these datasets no columns, whatever their shape."""
        shapes = {label: x for label, x in self.shapes.items() if split_label(label)[0] not in names}
        self._set_columns(shapes, self.stated_units)

    @contextmanager
    def _arrays(self) -> Iterator[Any]:
        with open_hdf5(self.path, self.name) as file:
            node = file[self.location]
            yield (
                {label: node.fields(label) for label in self.shapes}
                if isinstance(node, h5py.Dataset)
                else node
            )

    def _astropy_units(self, header: h5py.Dataset | None) -> dict[str, str | None]:
        if header is None:
            return {}
        from astropy.table.meta import get_header_from_yaml

        found = get_header_from_yaml(line.decode() for line in header)
        self.meta |= dict(found.get("meta") or {})
        return {column["name"]: column.get("unit") for column in found["datatype"]}


class FITSFile(ArrayFile):
    """The first table of a FITS file."""

    def __init__(self, path: Path) -> None:
        self.path, self.name, self.container = path.absolute(), str(path), "FITS"
        with self._open() as (primary, table):
            cards = [*primary.header.items(), *table.header.items()]
            self.comments = [str(value) for key, value in cards if key == "COMMENT"]
            self.meta = {key: value for key, value in cards if isinstance(value, int | float | str)}
            first = table.data[:1]
            shapes = {x.name: (len(table.data), *first[x.name].shape[1:]) for x in table.columns}
            self._set_columns(shapes, {x.name: x.unit for x in table.columns})
            self._nulls = {split_label(x.name)[0]: x.null for x in table.columns if isinstance(x.null, int)}

    def read(self, span: Span, only: Collection[str] | None = None) -> Table:
        table = super().read(span, only)
        for name, null in self._nulls.items():
            if name in table:
                table.cells[name] = plain_array(np.ma.masked_equal(table.cells[name], null))
        return table

    @contextmanager
    def _arrays(self) -> Iterator[Any]:
        with self._open() as (_, table):
            yield {column.name: _FITSColumn(table.data, column.name) for column in table.columns}

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        from astropy.io import fits

        try:
            with warnings.catch_warnings():
                # astropy only warns of a short file, and then fails further on.
                warnings.filterwarnings("error", message=".*truncated")
                warnings.filterwarnings("ignore", message="(?s).*(validating header|could not be parsed)")
                with self.path.open("rb") as raw, fits.open(raw, character_as_bytes=True) as file:
                    table = next((x for x in file if isinstance(x, fits.BinTableHDU | fits.TableHDU)), None)
                    if table is None:
                        raise InputError(f"{self.name}: the FITS file has no table, or is truncated")
                    yield file[0], table
        except InputError:
            raise
        except (OSError, EOFError, TypeError, ValueError, Warning) as error:
            raise InputError(f"{self.name}: the FITS file is truncated or damaged ({error})") from None


class _FITSColumn:
    """Takes the rows before the column, since astropy converts a scaled or text column as a whole."""

    def __init__(self, records: Any, label: str) -> None:
        self.records, self.label = records, label

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        return np.array(self.records[rows][self.label])


class MemoryFile(ArrayFile):
    """A mapping of arrays, a structured array, an astropy table or a pandas data frame."""

    def __init__(self, table: Any, name: str, meta: Mapping[str, Any] | None = None) -> None:
        self.name, self.container, self.comments = name, "memory", []
        self.meta = {**getattr(table, "meta", {}), **(meta or {})}
        labels = table.dtype.names if isinstance(table, np.ndarray) else table.keys()
        columns = {str(label): table[label] for label in labels}
        self._columns = {
            label: x if np.ma.isMaskedArray(x) else np.asarray(x) for label, x in columns.items()
        }
        units = {label: str(getattr(x, "unit", None) or "") for label, x in columns.items()}
        self._set_columns({label: x.shape for label, x in self._columns.items()}, units)

    def _arrays(self) -> AbstractContextManager[Any]:
        return nullcontext(self._columns)


@contextmanager
def open_hdf5(path: Path, name: str) -> Iterator[h5py.File]:
    """Open an HDF5 file for reading. Damage, which can also show while reading, is an InputError."""
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, RuntimeError) as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{name}: the HDF5 file is truncated or damaged ({error})") from None


def attributes(node: Any) -> dict[str, Any]:
    """The attributes of an HDF5 object that hold one value each, as plain Python."""
    found = {} if node is None else {key: np.asarray(value) for key, value in node.attrs.items()}
    single = {key: value.item() for key, value in found.items() if value.size == 1}
    return {key: x.decode(errors="replace") if isinstance(x, bytes) else x for key, x in single.items()}


def unit_of(dataset: h5py.Dataset) -> str | None:
    """The unit that a dataset states."""
    return next((str(x) for key, x in attributes(dataset).items() if key.lower() in ("unit", "units")), None)


def plain_array(values: Any) -> NDArray[Any]:
    """Numbers in native byte order, or text as an object array of str. A masked value becomes missing."""
    missing, values = np.ma.getmaskarray(values), np.asarray(np.ma.getdata(values))
    if values.dtype.kind in "biuf" and not missing.any():
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind == "f":
        return np.where(missing, np.nan, values)
    cells = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.ravel().tolist()]
    return np.where(missing, "", np.array([cell.strip() for cell in cells], object).reshape(values.shape))


def _find_table(file: h5py.File, name: str) -> Any:
    """The root if it has ids, or else the one group or compound dataset that could be the table."""

    def labels(node: Any) -> list[str]:
        if isinstance(node, h5py.Dataset):
            return list(node.dtype.names or ())
        return [key for key, x in node.items() if isinstance(x, h5py.Dataset) and not x.dtype.names]

    def has_ids(node: Any) -> bool:
        return first_of((*ID, "subhaloid"), [split_label(label)[0] for label in labels(node)]) is not None

    if has_ids(file):
        return file
    nodes: list[Any] = []
    file.visititems(lambda _, node: nodes.append(node) if not isinstance(node, h5py.Datatype) else None)
    tables = [x for x in nodes if has_ids(x)] or [
        x for x in nodes if isinstance(x, h5py.Dataset) and labels(x)
    ]
    if len(tables) > 1:
        raise InputError(
            f"{name}: it holds several tables, {listing([x.name for x in tables])}; keep one a file"
        )
    return tables[0] if tables else file
