"""The catalog of galaxies, in memory and as read from its HDF5 file."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from diffstar_core._params import T0, GalaxyParams, HaloParams

from ._catalog_layout import Layout, write_rows
from ._errors import InputError
from ._files import PathLike, atomic_output
from ._version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

FORMAT_VERSION = 1

FIELDS = ("sfr", "mstar", "mstar_surviving", "mhalo", "mgas", "mgas_reservoir")
"""The histories that a catalog can hold."""

DEFAULT_FIELDS = FIELDS[:4]

GROUPS = ("halo", "fit", "data")
"""The groups whose members vary from catalog to catalog."""

UNITS = {
    **dict.fromkeys(FIELDS, "Msun"),
    "sfr": "Msun/yr",
    "t": "Gyr",
    "data_t": "Gyr",
    "fit/halo_rms": "dex",
    "data/sfr": "Msun/yr",
    "data/mstar": "Msun",
    "data/mhalo": "Msun",
    "params/log_mcrit": "dex(Msun)",
    "params/log_eps_crit": "dex",
    "params/tau_cons": "Gyr",
    "params/log_tq": "dex(Gyr)",
    "params/q_dt": "dex",
    "params/q_drop": "dex",
    "params/q_rejuv": "dex",
    "halo/logm0": "dex(Msun)",
    "halo/logtc": "dex(Gyr)",
    "halo/t_peak": "Gyr",
    "halo/sampled_at_gyr": "Gyr",
    **dict.fromkeys(
        (
            *("halo_id", "redshift", "params/beta_lo", "params/beta_hi", "fit/status"),
            *("halo/early_index", "halo/late_index", "halo/upid", "halo/p50", "halo/weight"),
        ),
        "dimensionless",
    ),
}
"""Units of our own datasets, spelled so that astropy reads them. Masses carry no h."""

UNKNOWN_UNIT = "as in the input"

CHUNK_VALUES = 2**22
"""Values of one history that `iter_catalog` holds at a time."""


class Columns(dict[str, np.ndarray]):
    """Arrays by name, as `columns["upid"]` or `columns.upid`."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"no column {name!r}; there are: {', '.join(self)}")
        return self[name]


@dataclass(eq=False, repr=False)
class Catalog:
    """Galaxies and their halos, as numpy arrays with rows in the order of the input.

    Each history is also an attribute, of shape (n, times), linear and with no h: `sfr` in Msun/yr,
    and `mstar` (formed), `mstar_surviving`, `mhalo`, `mgas` and `mgas_reservoir` in Msun.

    Attributes:
        halo_id: Shape (n,), int64.
        t: Gyr since the Big Bang, shape (times,), in the order asked.
        redshift: Shape (times,).
        histories: The histories that were asked for, by name.
        params: The nine galaxy parameters, each of shape (n,).
        halo: The five halo parameters, `upid`, `p50` and the input's other columns, by name.
        fit: Where something was fitted, `status` (0 is good) and residuals, by name.
        data: The histories that were fitted, by name, of shape (n, len(data_t)).
        data_t: Their times in Gyr.
        units: The unit of each dataset, by its path in the file, such as "halo/t_peak".
        attrs: How the catalog was made: model, seed, cosmology, t0, f_baryon and so on.
    """

    halo_id: np.ndarray
    t: np.ndarray
    redshift: np.ndarray
    histories: dict[str, np.ndarray]
    params: GalaxyParams
    halo: dict[str, np.ndarray]
    fit: dict[str, np.ndarray] = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)
    data_t: np.ndarray | None = None
    units: dict[str, str] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.halo, self.fit, self.data = Columns(self.halo), Columns(self.fit), Columns(self.data)
        names = [*self._axes(), *self._rows()]
        self.units = {name: UNITS.get(name) or self.units.get(name) or UNKNOWN_UNIT for name in names}
        self.attrs = {"format_version": FORMAT_VERSION, "package_version": __version__, **self.attrs}

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in FIELDS:
            raise AttributeError(f"a catalog has no attribute {name!r}")
        if name not in self.histories:
            raise AttributeError(f"this catalog was made without {name!r}; add it to the fields")
        return self.histories[name]

    def __len__(self) -> int:
        return len(self.halo_id)

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> "Catalog":
        """The galaxies that a slice, a mask or an array of indices selects."""
        if not isinstance(rows, slice) and np.ndim(rows) != 1:
            raise TypeError("index a catalog with a slice, a mask or a list of rows; columns are attributes")
        selected = {name: values[rows] for name, values in self._rows().items()}
        return _assemble({**self._axes(), **selected}, self.units, self.attrs)

    def __repr__(self) -> str:
        return f"<Catalog of {len(self):,} galaxies at {len(self.t)} times: {', '.join(self.histories)}>"

    @property
    def t0(self) -> float:
        """The age of the universe today, Gyr."""
        return float(self.attrs.get("t0", T0))

    @property
    def halo_params(self) -> HaloParams:
        """The five halo parameters, as `diffstar_core.evolve` takes them."""
        return HaloParams(*(self.halo[name] for name in HaloParams._fields))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the catalog as HDF5. The file gets its name only once it is whole."""
        with atomic_output(path, overwrite) as temporary:
            write_rows(temporary, self._layout().create(temporary), 0, self._rows())

    def to_table(self, *, t: float | None = None) -> "Table":
        """An astropy table with one row for each galaxy, and with units.

        Args:
            t: One of the catalog's times, in Gyr. With it, or where the catalog has only one time,
                each history is a plain column, and `.to_pandas()` works on the table. Otherwise
                each history is a column of shape (n, times).
        """
        from ._catalog_table import to_table

        return to_table(self, t)

    def _rows(self) -> dict[str, np.ndarray]:
        """The datasets that have a row for each galaxy, by path."""
        groups = {"params": self.params._asdict(), **{name: getattr(self, name) for name in GROUPS}}
        nested = {f"{group}/{name}": x for group, members in groups.items() for name, x in members.items()}
        rows = {"halo_id": np.asarray(self.halo_id, np.int64), **self.histories, **nested}
        return {name: np.asarray(values) for name, values in rows.items()}

    def _axes(self) -> dict[str, np.ndarray]:
        axes = {"t": self.t, "redshift": self.redshift, "data_t": self.data_t}
        return {name: np.asarray(values, float) for name, values in axes.items() if values is not None}

    def _layout(self) -> Layout:
        return Layout.describing(self._rows(), self._axes(), self.units, self.attrs)


def read_catalog(path: PathLike, *, fields: Iterable[str] | None = None) -> Catalog:
    """Read a whole catalog, as `mock`, `populate` and `fit` write it.

    Args:
        path: The HDF5 file.
        fields: The histories to read; by default all that it has.
    """
    with open_catalog(path) as file:
        return _read_rows(file, slice(None), fields)


def iter_catalog(
    path: PathLike, *, fields: Iterable[str] | None = None, rows: int | None = None
) -> Iterator[Catalog]:
    """Read a catalog in chunks, so that memory does not grow with its length.

    Args:
        path: The HDF5 file.
        fields: The histories to read; by default all that it has.
        rows: Galaxies in a chunk; by default what keeps a history near 16 MB.
    """
    fields = None if fields is None else list(fields)
    with open_catalog(path) as file:
        rows = rows or int(np.clip(CHUNK_VALUES // max(len(file["t"]), 1), 1, 2**17))
        for start in range(0, len(file["halo_id"]), rows):
            yield _read_rows(file, slice(start, start + rows), fields)


def peek_catalog(path: PathLike) -> tuple[Catalog, int]:
    """A catalog's times, columns and attributes with no rows, and the number of rows that it has."""
    with open_catalog(path) as file:
        return _read_rows(file, slice(0, 0), None), len(file["halo_id"])


@contextmanager
def open_catalog(path: PathLike) -> Iterator[h5py.File]:
    """Open a file for reading, once sure that it is a catalog which this version understands."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if error.errno:
            raise
        cause = "truncated or damaged" if h5py.is_hdf5(path) else "not HDF5, so it is not a catalog"
        raise InputError(f"{path}: the file is {cause}") from None
    with file:
        _check_file(file, path)
        yield file


def _check_file(file: h5py.File, path: PathLike) -> None:
    version = file.attrs.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int | np.number) or version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version {version} is newer than this diffstarpop reads ({FORMAT_VERSION}); "
            "upgrade diffstarpop"
        )
    needed = ["halo_id", "t", *(f"params/{name}" for name in GalaxyParams._fields)]
    needed += [f"halo/{name}" for name in (*HaloParams._fields, "upid")]
    for name in needed:
        if name not in file:
            raise InputError(f"{path}: not a catalog of mock, populate or fit: it has no dataset '{name}'")
    n, times = len(file["halo_id"]), len(file["t"])
    shapes = {name: (n,) for name in needed[2:]} | {name: (n, times) for name in FIELDS if name in file}
    for name, shape in shapes.items():
        if file[name].shape != shape:
            raise InputError(f"{path}: '{name}' has shape {file[name].shape}, where {shape} is expected")


def _read_rows(file: h5py.File, rows: slice, fields: Iterable[str] | None) -> Catalog:
    present = [name for name in FIELDS if name in file]
    fields = present if fields is None else [fields] if isinstance(fields, str) else list(fields)
    for name in fields:
        if name not in present:
            raise InputError(
                f"{file.filename}: the catalog has no '{name}', only {', '.join(present) or 'parameters'}; "
                f"make it again with {name} among the --fields"
            )
    nested = [f"{group}/{name}" for group in ("params", *GROUPS) for name in file.get(group, ())]
    arrays = {name: _read(file[name], rows) for name in ("halo_id", *fields, *nested)}
    arrays |= {name: file[name][()] for name in ("t", "redshift", "data_t") if name in file}
    units = {name: _plain(file[name].attrs.get("unit", "")) for name in arrays}
    return _assemble(arrays, units, {name: _plain(value) for name, value in file.attrs.items()})


def _read(dataset: h5py.Dataset, rows: slice) -> np.ndarray:
    if h5py.check_string_dtype(dataset.dtype):
        return dataset.asstr("utf-8", "replace")[rows].astype(str)
    return dataset[rows]


def _plain(value: Any) -> Any:
    """An HDF5 attribute as plain Python. Nested ones, such as the cosmology, are stored as JSON."""
    value = value.item() if isinstance(value, np.generic) else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, str) and value.startswith(("{", "[")):
        try:
            return json.loads(value)
        except ValueError:
            return value
    return value


def _assemble(arrays: Mapping[str, np.ndarray], units: dict[str, str], attrs: dict[str, Any]) -> Catalog:
    def group(name: str) -> dict[str, np.ndarray]:
        prefix = f"{name}/"
        return {path.removeprefix(prefix): x for path, x in arrays.items() if path.startswith(prefix)}

    return Catalog(
        halo_id=arrays["halo_id"],
        t=arrays["t"],
        redshift=arrays.get("redshift", np.full(len(arrays["t"]), np.nan)),
        histories={name: arrays[name] for name in FIELDS if name in arrays},
        params=GalaxyParams(*(arrays[f"params/{name}"] for name in GalaxyParams._fields)),
        halo=group("halo"),
        fit=group("fit"),
        data=group("data"),
        data_t=arrays.get("data_t"),
        units=units,
        attrs=attrs,
    )
