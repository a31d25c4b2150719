"""wp and delta_sigma from the sums of a batch: each selection's galaxies in each cell of halos."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._clustering import Form, tabulate
from .._statistics import Selection
from .._targets import Target
from ._halo_pool import Pool
from ._placed_halos import PlacedHalos, separation_of

MOST_DOUBTFUL = 0.02
"""The share of a sample that may be `Tracer.doubtful`."""


class Tracer(NamedTuple):
    """Targets that differ only in their separation."""

    numbers: list[int]
    selection: Selection
    light: frozenset[str]
    """The fields of light that it selects on."""
    t: float
    pools: Sequence[int]
    """Copies of one pool, whose sums are averaged."""
    form: Form
    doubtful: np.ndarray
    """The share of each cell's galaxies whose halos are among the lightest 0.1 dex, or not tabulated."""


def tracers(
    targets: Mapping[int, Target], halos: PlacedHalos, epoch: float, pool: Pool, copies: Sequence[int]
) -> list[Tracer]:
    """Those of the targets that count one pool, which are given by their numbers."""
    named: dict[str, dict[tuple, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, target in targets.items():
        t = target.t or halos.cosmology.t0
        named[separation_of(target).tabulation][target.statistic, target.selection, t].append(number)
    assert pool.cell is not None
    found, mass = [], pool.mass_at(epoch)
    lightest = pool.weight * (mass < mass.min() + 0.1)
    part, whole = (np.bincount(np.rint(pool.cell).astype(int), x) for x in (lightest, pool.weight))
    for groups in named.values():
        tabulation = halos.tabulation(
            pool, epoch, [targets[n] for numbers in groups.values() for n in numbers]
        )
        doubtful = np.append(tabulation.missed, 0)
        doubtful[: len(part)] += part / np.maximum(whole, 1e-300)
        for statistic in dict.fromkeys(key[0] for key in groups):
            own = {key[1:]: numbers for key, numbers in groups.items() if key[0] == statistic}
            rows = list(dict.fromkeys(separation_of(targets[n]) for numbers in own.values() for n in numbers))
            counted, matrix = tabulate(tabulation, rows)
            for (selection, t), numbers in own.items():
                form = Form(counted, matrix[[rows.index(separation_of(targets[n])) for n in numbers]])
                found.append(
                    Tracer(numbers, selection, targets[numbers[0]].light_fields, t, copies, form, doubtful)
                )
    return found


class Occupations:
    """The arithmetic of all tracers.

    Args:
        tracers: The tracers.
        places: Where a tracer's occupation of a pool lies in a batch's table of sums.
        densities: Each pool's halos per Mpc^3.
        count: The number of all targets.
    """

    def __init__(
        self,
        tracers: Sequence[Tracer],
        places: Callable[[int, Tracer], np.ndarray],
        densities: Sequence[float],
        count: int,
    ) -> None:
        self.tracers, self._count = tracers, count
        self._places = [np.array([places(pool, x) for pool in x.pools]) for x in tracers]
        self._densities = [np.nan_to_num(densities[tracer.pools[0]], nan=1.0) for tracer in tracers]

    def of(self, table: Array) -> list[Array]:
        """Each tracer's galaxies per Mpc^3 in each cell, followed by their stellar mass."""
        return [
            n * table[places].mean(axis=0) for places, n in zip(self._places, self._densities, strict=True)
        ]

    def incomplete(self, table: Array) -> list[int]:
        """The numbers of the targets whose galaxies would also live in lighter halos than there are."""
        pairs = zip(self.tracers, map(np.asarray, self.of(table)), strict=True)
        return [n for x, own in pairs if x.doubtful @ own > MOST_DOUBTFUL * own[:-1].sum() for n in x.numbers]

    def values(self, table: Array) -> Float[Array, " targets"]:
        """The value of each target; 0 for one that has no separation."""
        found = jnp.zeros(self._count, table.dtype)
        for tracer, occupation in zip(self.tracers, self.of(table), strict=True):
            found = found.at[np.array(tracer.numbers)].set(tracer.form(occupation))
        return found
