"""Stars that formed in other galaxies, and came in with their halos.

Each step in a halo's mass brings lighter halos, whose galaxies merge after a delay. What they deliver is the
same for all halos of a mass, so `_donors` tabulates it once, and here it is summed along each halo's history.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from diffstar_core import HaloParams
from diffstar_core._compute import exp10, exp10m1, log10, real, sigmoid, stored
from diffstar_core._equations import TIME_SLACK, log_halo_mass, log_peak_mass, lost_fraction

_ROOTS = np.linspace(0.28, TIME_SLACK ** (1 / 3), 20)
NODES = _ROOTS**3
"""Times over t0, at which the accreted mass is summed. It is interpolated between them."""
INFALLS = ((_ROOTS[1:] + _ROOTS[:-1]) / 2) ** 3
"""The time over t0 at which halos fall in, for each step between two nodes."""
BIRTHS = (INFALLS + np.append(0, INFALLS[:-1])) / 2
"""The middle of the span before each of those, in which their stars are born."""
HOST_MASSES = np.linspace(10, 15.5, 12)
"""log10 Msun."""


class AccretionParams(NamedTuple):
    """The hyperparameters of accretion. With an `amount` of 0 a model has no accreted stars."""

    amount: ArrayLike
    """The galaxy keeps 1 - exp(-amount) of the stars that merge with it. The rest is intracluster light."""
    amount_mass: ArrayLike
    """The change of ln(amount) with `mass_term` of the host at infall."""
    amount_mass2: ArrayLike
    """The same with its square."""
    amount_time: ArrayLike
    """The same with log10 of the time of infall."""
    delay: ArrayLike
    """log10 of a factor on the time that dynamical friction takes."""
    delay_slope: ArrayLike
    """Added to the power of the mass ratio in that time."""
    scatter: ArrayLike
    """ln of a factor on the scatter between galaxies."""
    scatter_mass: ArrayLike
    """Its change with `mass_term` of the peak mass today."""


class Supply(NamedTuple):
    """What a model's lighter galaxies deliver, by step of infall and host mass."""

    formed: Float[Array, "infalls*hosts nodes"]
    """Stellar mass formed that has merged by each node, over `usual_yield` times the halo's gain."""
    dated: Float[Array, "infalls*hosts nodes"]
    """The same, times its mean time of birth over t0."""
    births: Float[Array, "infalls*hosts births"]
    """The share of it that was born in each span."""
    params: AccretionParams


class Accretion(NamedTuple):
    """What n galaxies accrete, given their halos."""

    supply: Supply
    rank: Float[ArrayLike, " n"]
    """Each one's percentile in accreted mass among halos of its history, from 0 to 1."""
    satellite: Float[ArrayLike, " n"]
    """Whether it is a satellite, which accretes nothing after `t_peak`."""


def mass_term(log_mass: ArrayLike) -> Array:
    """A bounded measure of log10 halo mass in Msun: 0 for groups, and 1 more for each dex near there."""
    return 2 * jnp.tanh((real(log_mass) - 13) / 2)


def usual_yield(log_mass: ArrayLike) -> Array:
    """The rough trend of the supply with log10 host mass. What is left of it interpolates well."""
    return sigmoid(3 * (real(log_mass) - 12.3))


def _tents(x: Array, count: int) -> Array:
    """The weights of linear interpolation at places `x` among `count` points, along a new last axis."""
    return jnp.maximum(1 - jnp.abs(jnp.clip(x, 0, count - 1)[..., None] - real(np.arange(count))), 0)


def _at(t: Array, t0: ArrayLike) -> Array:
    return _tents((exp10(log10(t / t0) / 3) - _ROOTS[0].item()) / np.diff(_ROOTS)[0].item(), len(NODES))


def _luck(accretion: Accretion, halo: HaloParams, t0: ArrayLike) -> Float[Array, "n 1"]:
    """A Weibull factor of mean one: a few mergers bring most stars, and none can be larger than the host."""
    params = accretion.supply.params
    power = 0.5 * jnp.exp(params.scatter + params.scatter_mass * mass_term(log_peak_mass(halo, t0)))
    return jnp.exp(power * jnp.log(-jnp.log1p(-real(accretion.rank))) - gammaln(1 + power))[:, None]


def _gains(halo: HaloParams, t0: ArrayLike) -> Float[Array, "n infalls*hosts"]:
    """What the supply is multiplied by: each step in halo mass, in Msun, shared between two host masses."""
    log_t0 = log10(real(t0))
    rows = jax.tree.map(lambda x: real(x)[:, None], halo)
    log_mass = stored(log_halo_mass(rows, real(np.log10(NODES)) + log_t0, log_t0))
    host = (log_mass[:, 1:] + log_mass[:, :-1]) / 2
    gain = stored(jnp.maximum(jnp.diff(exp10(log_mass)), 0) * usual_yield(host))
    place = (host - HOST_MASSES[0].item()) / np.diff(HOST_MASSES)[0].item()
    return stored((gain[..., None] * _tents(place, len(HOST_MASSES))).reshape(len(gain), -1))


class Arrivals:
    """The stars that n galaxies accrete. Each costly step is taken once, for all that is asked of them.

    Times are in Gyr, of shape (times,) or (n, times), and `t0` is the age today.
    """

    def __init__(self, accretion: Accretion, halo: HaloParams, t0: ArrayLike) -> None:
        self._supply, self._t0 = accretion.supply, t0
        self._gains, self._luck = _gains(halo, t0), stored(_luck(accretion, halo, t0))
        self._end = jnp.where(real(accretion.satellite) > 0, halo.t_peak, 2 * real(t0))[:, None]
        self._formed = jnp.matmul(self._gains, self._supply.formed, precision="highest")

    def _reader(self, t: Array) -> Callable[[Float[Array, "n nodes"]], Float[Array, "n times"]]:
        """Interpolation to the times `t`, or to the end of a galaxy's accretion if that is earlier."""
        now, last = stored((_at(t, self._t0), _at(self._end[:, 0], self._t0)))

        def read(values: Array) -> Array:
            values = stored(values)
            if t.ndim == 1:
                moving = jnp.matmul(values, now.T, precision="highest")
            else:
                moving = jnp.sum(values[:, None] * now, axis=-1)
            return jnp.where(t > self._end, jnp.sum(values * last, axis=1, keepdims=True), moving)

        return read

    def _formed_by(self, read: Callable[[Array], Array]) -> Array:
        # The mass rises steeply, so its logarithm is interpolated. One more Msun keeps that finite.
        return jnp.maximum(exp10m1(read(log10(self._formed + 1))), 0) * self._luck

    def formed(self, t: Array) -> Float[Array, "n times"]:
        """The mass in Msun that the stars accreted by `t` were formed with."""
        return self._formed_by(self._reader(t))

    def surviving(self, t: Array) -> Float[Array, "n times"]:
        """What is left of it after stellar mass loss at their mean age, Msun."""
        read, moment = self._reader(t), jnp.matmul(self._gains, self._supply.dated, precision="highest")
        birth = read((moment + real(NODES / 2)) / (self._formed + 1))
        return self._formed_by(read) * (1 - lost_fraction(jnp.maximum(t - birth * self._t0, 0)))

    def births(self, t: Array, until: ArrayLike) -> Float[Array, "n times"]:
        """The share per year of the stars accreted by the time `until` that was formed at the times `t`.

        `until` is a scalar or has the shape (n, 1).
        """
        supply, end = self._supply, jnp.minimum(self._end, until)[:, 0]
        merged = jnp.matmul(_at(end, self._t0), supply.formed.T, precision="highest")
        born = jnp.matmul(self._gains * merged, supply.births, precision="highest")
        born /= born.sum(axis=1, keepdims=True) + 1e-10
        # Each span's stars are spread over a triangle that reaches to its neighbours' middles.
        feet = real(np.r_[0, BIRTHS, 1]) * self._t0
        rise = (t[..., None] - feet[:-2]) / (feet[1:-1] - feet[:-2])
        fall = (feet[2:] - t[..., None]) / (feet[2:] - feet[1:-1])
        shape = jnp.maximum(jnp.minimum(rise, fall), 0) * (2e-9 / (feet[2:] - feet[:-2]))
        if t.ndim == 1:
            return jnp.matmul(born, shape.T, precision="highest")
        return jnp.sum(born[:, None] * shape, axis=-1)

    def history(self, t: Array) -> Float[Array, "n times"]:
        """The rate in Msun/yr at which the stars accreted by today were formed."""
        return self.births(t, self._t0) * self.formed(real(self._t0)[None])
