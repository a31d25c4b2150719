"""The compiled heart of `populate`: halos to parameters to histories, one chunk at a time."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffstar_core import BurstParams, GalaxyParams, HaloParams
from diffstar_core._compute import CHUNK, map_chunks, side_by_side

from .._halos import Words, id_words, seed_words
from .._light import Photometry, Universe
from ._accretion import Accretion
from ._bursts import Bursts
from ._donors import supply_of
from ._dust_and_metals import Light, LightParams, light_noise
from ._evolution import evolve_fields
from ._features import halo_features
from ._fields import FIELDS
from ._galaxies import Galaxies
from ._model import Model, burst_ceiling, hyper_of, light_of
from ._population import draw_galaxies
from ._programs import StoredJit
from ._shining import is_light


def make_galaxies(
    model: Model,
    halo: HaloParams,
    is_satellite: np.ndarray,
    halo_id: np.ndarray,
    t: np.ndarray,
    *,
    seed: int,
    t0: float,
    f_baryon: float,
    fields: tuple[str, ...],
    bursts: BurstParams | None,
    photometry: Photometry | None = None,
    universe: Universe | None = None,
) -> dict[str, np.ndarray]:
    """Draw and evolve the galaxies of n halos at the times `t` in Gyr, of shape (times,) or (n, times).

    Every compiled call has `CHUNK` halos, whatever n is: this keeps a galaxy the same bit for bit.
    Magnitudes need `photometry`, and apparent ones `universe`.

    Returns:
        By name: each field, of shape (n, times); and of shape (n,) the nine parameters, `p50`, the real
        peak mass `logm0`, `accretion_rank` (see `Accretion`), and `finite`, which says whether all of a
        galaxy's values are, apart from apparent magnitudes, which are NaN at redshift 0.
    """
    real = jax.dtypes.canonicalize_dtype(float)
    hyper, key = jax.device_put((hyper_of(model), seed_words(seed)))
    own_times = [np.asarray(t, real)] if np.ndim(t) > 1 else []
    plain, of_light = (tuple(name for name in fields if is_light(name) == x) for x in (False, True))
    times, age, baryons, bursting, light = jax.tree.map(
        lambda x: jax.device_put(np.asarray(x, real)),
        (
            None if own_times else t,
            t0,
            f_baryon,
            bursts and (bursts, burst_ceiling(model)),
            light_of(model) if of_light else None,
        ),
    )
    # Light has a program of its own, which any other fields share, and which compiles in less memory.
    programs = [own for own in ((plain, None), (of_light, (light, photometry, universe))) if own[0]]

    accreting = of_light or any(FIELDS[name].of_accretion for name in plain)
    supply = supply_of(model, t0, f_baryon) if accreting else None

    def one_chunk(ids: np.ndarray, satellite: np.ndarray, *columns: np.ndarray) -> dict[str, np.ndarray]:
        halos, words = np.array(columns[: len(halo)], real), id_words(ids)

        def evolving(galaxies: np.ndarray, rank: np.ndarray, asked: tuple[str, ...], shining: Any) -> Any:
            when, accretion = (
                columns[-1] if own_times else times,
                supply and Accretion(supply, rank, satellite),
            )
            given = GalaxyParams(*galaxies), HaloParams(*halos), when, bursting, accretion, shining
            return _evolve.traced(*given, key, words, age, baryons, fields=asked)

        # Two programs, so that the parameters are compiled once and do not depend on times or fields.
        drawing = hyper, halos, satellite, key, words, age
        if programs and _draw.is_new(*drawing):
            # The second compiles longer, so it is traced first, on galaxies that only have the right shape.
            blank = np.ones((len(GalaxyParams._fields), CHUNK), real)
            side_by_side(evolving(blank, halos[0], *programs[0]), partial(_draw, *drawing))
        galaxies, features = map(np.asarray, _draw(*drawing))
        histories: dict[str, jax.Array] = {}
        for program in programs:
            histories |= evolving(galaxies, features[-1], *program)()
        names = (*GalaxyParams._fields, "logm0", "p50", "accretion_rank")
        found = dict(zip(names, (*galaxies, *features), strict=True))
        found |= {name: np.asarray(histories[name]) for name in fields}
        checked = (values for name, values in histories.items() if not name.startswith("mag/"))
        return found | {"finite": _finite_rows(galaxies, *checked)}

    return map_chunks(one_chunk, (halo_id, is_satellite, *map(np.asarray, halo), *own_times), CHUNK)


def _finite_rows(galaxies: np.ndarray, *histories: jax.Array) -> np.ndarray:
    finite = np.isfinite(galaxies).all(axis=0)
    for history in map(np.asarray, histories):
        # The maximum is NaN if any value is, and costs far less than looking at each row.
        if not np.isfinite(history.max()):
            finite &= np.isfinite(history).all(axis=1)
    return finite


@partial(StoredJit, lean=True)
def _draw(
    hyper: Any, halos: jax.Array, satellite: jax.Array, seed: Words, ids: Words, t0: jax.Array
) -> tuple[jax.Array, jax.Array]:
    features = halo_features(HaloParams(*halos), satellite, t0)
    galaxies, rank = draw_galaxies(hyper, features, seed, ids)
    return jnp.stack(galaxies), jnp.stack([features.logm0, features.p50, rank])


@StoredJit
def _evolve(
    galaxies: GalaxyParams,
    halos: HaloParams,
    t: jax.Array,
    bursts: tuple[BurstParams, jax.Array | None] | None,
    accretion: Accretion | None,
    shining: tuple[LightParams, Photometry | None, Universe | None] | None,
    seed: Words,
    ids: Words,
    t0: jax.Array,
    f_baryon: jax.Array,
    *,
    fields: tuple[str, ...],
) -> dict[str, jax.Array]:
    own = bursts and Bursts.keyed(bursts[0], seed, ids, bursts[1])
    light = shining and Light(shining[0], light_noise(seed, ids), *shining[1:])
    chunk = Galaxies(galaxies, halos, t0, f_baryon, own, accretion, light)
    return evolve_fields(chunk, t, fields)
