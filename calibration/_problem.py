"""Targets, halos and a starting model, joined into functions of the free hyperparameters."""

import hashlib
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import h5py
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffstar_core._blocks import is_traced, tuned_jit
from diffstar_core._chunks import in_threads
from diffstar_core._numerics import real
from diffstarpop import Catalog, DiffstarPopWarning, InputError, Model, load_model
from diffstarpop._cosmology import resolve_cosmology
from diffstarpop._files import PathLike
from diffstarpop._halo_input import as_halos
from diffstarpop._hyperparameters import INDEX
from diffstarpop._random import seed_words

from ._batches import Batch, Batches, sampling_chances
from ._forward import Forward
from ._halo_pool import BuiltInHalos, HaloSource, UserHalos
from ._likelihood import fit_parameters
from ._prior import free_names, neutral_model, prior_factor
from ._quantities import BURST_WINDOWS, QUANTITIES
from ._tally import Sums, Tally, needed_quantities
from ._target_tables import TargetSource, read_targets
from ._targets import Target

BATCH_SIZE = 8192
FIXED, STEPS, CURVATURE, EVALUATION, POSTERIOR, HOLDOUT = range(6)
"""Independent streams of random numbers."""


class Problem:
    """A calibration's loss as a pure function, for your own optimizer or sampler.

    Its argument `z` holds the free hyperparameters in units of their prior, which is a standard normal
    centred on the starting model. So `z = 0` is that model, and `-loss` is a log posterior.

    Args:
        targets: Paths of target tables, and `Statistic` objects.
        halos: Whatever `populate` takes; by default the population of `mock`.
        start: A model, its file, `um`, `tng`, or a catalog for `fit_parameters`; by default a neutral one.
        free: Patterns of the hyperparameters to tune, such as `quenched.weight.*`; by default all.
        smoothness: The prior's widths are divided by this.
        bursts: Give the galaxies bursts, and tune their amplitude and slope too.
        volume: Comoving Mpc^3 that `halos` fill, for number densities.
        min_mass: log10 of the lowest peak mass in Msun of the built-in halos. By default it is 11, or 10
            with number densities, or as low as a target selects.
        batch_size: Halos in one evaluation, rounded to suit the sampler.
        seed: Keys all random numbers.
        devices: JAX devices to share the halos among; by default all local ones.
        **reading: Options of `read_halos`, such as `simulation` or `t0`.

    Attributes:
        names: The free hyperparameters.
    """

    def __init__(
        self,
        targets: TargetSource | Iterable[TargetSource],
        *,
        halos: Any = None,
        start: PathLike | Model | Catalog | None = None,
        free: str | Sequence[str] = (),
        smoothness: float = 1.0,
        bursts: bool = False,
        volume: float | None = None,
        min_mass: float | None = None,
        batch_size: int = BATCH_SIZE,
        seed: int = 0,
        devices: Sequence[Any] | None = None,
        **reading: Any,
    ) -> None:
        seed_words(seed)
        for name, value in {"smoothness": smoothness, "batch-size": batch_size}.items():
            if not 0 < value < np.inf:
                raise InputError(f"--{name} must be above 0, not {value:g}")
        self._seed = seed
        patterns = [free] if isinstance(free, str) else list(free)
        self._settings = {"free": patterns, "smoothness": float(smoothness), "bursts": bool(bursts)}
        self._start = _starting_model(start, seed)
        self.names = free_names(patterns, bursts)
        self._index = np.array([INDEX[name] for name in self.names])
        self._factor = prior_factor(self.names, smoothness)

        source, self._targets = _open(targets, halos, volume, min_mass, seed, reading)
        cosmology = source.cosmology
        self._cosmology = replace(cosmology, f_baryon=cosmology.f_baryon or self._start.f_baryon)
        sources = self._sources(source)
        keys = [(own, own.epoch(target)) for own, target in zip(sources, self._targets, strict=True)]
        groups = {
            key: [target for target, own in zip(self._targets, keys, strict=True) if own == key]
            for key in sorted(dict.fromkeys(keys), key=lambda key: key[1])
        }
        self._epochs = [epoch for _, epoch in groups]
        self._pools = [own.pool(epoch, group[0]) for (own, epoch), group in groups.items()]
        self._chances = list(map(sampling_chances, self._pools, self._epochs, groups.values()))
        self._batches = Batches(self._pools, self._chances, batch_size, bursts)
        self._forward = Forward(
            times=_times(groups.values(), cosmology.t0),
            fields=_fields(self._targets, bursts),
            t0=cosmology.t0,
            f_baryon=cosmology.f_baryon or self._start.f_baryon,
            break_time=float(self._start.bursts.break_time) if bursts else None,  # type: ignore[arg-type]
            devices=tuple(devices or jax.local_devices()),
        )
        numbers = [list(groups).index(key) for key in keys]
        self._tally = Tally(self._targets, numbers, [pool.density for pool in self._pools], self._forward)
        self._compiled_sums, self._compiled_values = tuned_jit(self._sums), tuned_jit(self._tally.values)

    def loss(self, z: Float[ArrayLike, " names"]) -> Float[Array, ""]:
        """(chi^2 + z.z) / 2, on one fixed batch of halos and random numbers. Pass it to `jit` or `grad`.

        Choose `batch_size` so large that this batch's noise lies below the targets' errors. In a
        distribution with no stated errors, a large pull counts linearly.
        """
        if is_traced(z):
            _warn_of_wrong_sums()
        sums = self._compiled_sums(self._vector(z), self._smooth_batch(FIXED), 1.0)
        pulls = self._tally.pulls(self._tally.values(jax.tree.map(lambda x: x.mean(axis=0), sums)))
        return (jnp.sum(2 * pulls**2 / (1 + self._tally.leniency(pulls))) + jnp.sum(jnp.square(z))) / 2

    def model(self, z: Float[ArrayLike, " names"]) -> Model:
        """The model at `z`, to save or to populate with."""
        return replace(
            self._start,
            name="calibrated",
            cosmology=self._cosmology,
            _vector=self._exact_vector(z),
            _draws=self._start._draws[:0],
            provenance={"start": self._start.name},
        )

    def _sources(self, source: HaloSource) -> list[HaloSource]:
        """The halos that each target counts."""
        return [source] * len(self._targets)

    def _vector(self, z: ArrayLike) -> Array:
        """All hyperparameters, in the order of `NAMES`."""
        return (
            real(self._start._vector)
            .at[self._index]
            .add(jnp.matmul(real(self._factor), z, precision="highest"))
        )

    def _exact_vector(self, z: ArrayLike, rounded: bool = True) -> np.ndarray:
        """The same in float64. For a model file it is `rounded`, in the free ones only."""
        vector = self._start._vector.copy()
        vector[self._index] += self._factor @ np.asarray(z, float)
        if not rounded:
            return vector
        vector[self._index] = vector[self._index].round(5)
        vector[-3:] = np.abs(vector[-3:])
        return vector

    def _batch(self, stream: int, number: int = 0) -> Batch:
        return self._batches.draw(self._seed, stream, number)

    def _smooth_batch(self, stream: int, number: int = 0) -> Batch:
        """A batch whose sums are continuous in the hyperparameters, at the cost of every component."""
        return self._batch(stream, number)._replace(choice=None)

    def _sums(self, vector: Array, batch: Batch, softness: Any) -> Sums:
        latent = self._forward.latent(vector, batch)
        return self._tally.sums(latent, self._forward.histories(latent.u, batch), batch, softness)

    def _mean_sums(self, vector: ArrayLike, batches: Iterable[Batch], softness: float = 0.0) -> Sums:
        def of_half(half: Batch) -> Sums:
            return jax.device_get(self._compiled_sums(real(vector), half, softness))

        found = in_threads(of_half, [half for batch in batches for half in batch.halves()])
        return Sums(*(np.concatenate(parts).mean(axis=0, dtype=float) for parts in zip(*found, strict=True)))

    @cached_property
    def _fingerprint(self) -> dict[str, str]:
        """Hashes of all that a run depends on, by what a user would call it."""
        parts = {
            "targets": [
                (str(t), t.bins, t.selection, t.t, t.value.tolist(), t.error.tolist()) for t in self._targets
            ],
            "halos": [np.array([*p.halo, p.weight, p.features.satellite]).tobytes() for p in self._pools],
            "starting model": self._start.fingerprint,
            "seed": self._seed,
            "settings": (self.names, self._settings, self._batches.count),
            "cosmology or volume": (self._cosmology, [pool.density for pool in self._pools]),
        }
        return {name: hashlib.sha256(repr(part).encode()).hexdigest()[:16] for name, part in parts.items()}


def _warn_of_wrong_sums() -> None:
    """The user's own `jit` or `grad` compiles without the options that keep `tuned_jit` safe."""
    affected = jax.__version__ in ("0.10.2", "0.11.0") and jax.default_backend() == "cpu"
    if affected and "ynn_fusion_type" not in os.environ.get("XLA_FLAGS", ""):
        warnings.warn(
            f"JAX {jax.__version__} can get large sums wrong on a CPU, under your own jit or grad. Set "
            "XLA_FLAGS=--xla_cpu_experimental_ynn_fusion_type= before Python starts",
            DiffstarPopWarning,
            stacklevel=3,
        )


def _starting_model(start: PathLike | Model | Catalog | None, seed: int) -> Model:
    if start is None:
        return neutral_model()
    if isinstance(start, Catalog) or (not isinstance(start, Model) and h5py.is_hdf5(start)):
        return fit_parameters(start, seed=seed)
    return load_model(start)


def _open(
    targets: Any, halos: Any, volume: float | None, min_mass: float | None, seed: int, reading: dict[str, Any]
) -> tuple[HaloSource, list[Target]]:
    reading = {name: value for name, value in reading.items() if value is not None}
    if halos is not None:
        if min_mass is not None:
            raise InputError("--min-mass is for the built-in halos, and cannot go with --halos")
        source = UserHalos(as_halos(halos, seed=seed, **reading), volume)
        return source, read_targets(targets, source.cosmology)
    unused = sorted(
        {*reading, *(["volume"] if volume is not None else [])} - {"simulation", "cosmology", "t0"}
    )
    if unused:
        raise InputError(f"--{unused[0].replace('_', '-')} describes --halos, which is not given")
    cosmology = resolve_cosmology(**reading)
    found = read_targets(targets, cosmology)
    return BuiltInHalos(cosmology, min_mass, found), found


def _times(groups: Iterable[Sequence[Target]], t0: float) -> np.ndarray:
    """The times that each pool is needed at, filled up to one length."""
    rows = [
        sorted({t or t0 for x in group for t in (x.custom and x.custom.times) or [x.t]}) for group in groups
    ]
    return np.array([row + row[-1:] * (max(map(len, rows)) - len(row)) for row in rows])


def _fields(targets: Sequence[Target], bursts: bool) -> tuple[str, ...]:
    fields: set[str] = set()
    for target in targets:
        fields.update(*(QUANTITIES[name].fields for name in needed_quantities(target)))
        fields.update(target.custom.fields if target.custom else ())
        if not bursts and fields & set(BURST_WINDOWS):
            raise InputError(f"{target.place}: this target is a statistic of the bursts, and needs --bursts")
    return tuple(sorted(fields))
