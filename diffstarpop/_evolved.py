"""The smooth histories of galaxies whose parameters are known, for any number of them."""

from collections.abc import Sequence

import numpy as np

from diffstar_core import GalaxyParams, HaloParams, evolve
from diffstar_core._chunks import map_chunks

CHUNK = 512


def evolved(
    galaxy: GalaxyParams,
    halo: HaloParams,
    t: np.ndarray,
    *,
    t0: float,
    f_baryon: float,
    fields: Sequence[str],
) -> dict[str, np.ndarray]:
    """Each field at the times `t` in Gyr, with shape (n, times).

    A galaxy whose parameters are NaN, as those of a failed fit are, has NaN in all but `mhalo`.
    """

    def one_chunk(*columns: np.ndarray) -> dict[str, np.ndarray]:
        own, host = GalaxyParams(*columns[:9]), HaloParams(*columns[9:])
        history = evolve(own, host, t, t0=t0, f_baryon=f_baryon, fields=tuple(fields))
        return {name: getattr(history, name) for name in fields}

    if not fields:
        return {}
    found = map_chunks(one_chunk, [np.asarray(values, float) for values in (*galaxy, *halo)], CHUNK)
    for name in found.keys() - {"mhalo"}:
        found[name][np.isnan(galaxy.tau_cons)] = np.nan
    return found
