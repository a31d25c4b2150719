"""The subhalos of some hosts.

A host's candidates come in turn, from the heaviest down, so a lower limit on mass only adds to them.
"""

import numpy as np
import scipy

from .._halos import SUBHALO_SLOPE, orbit, subhalo_shape
from ._distances import direction
from ._draws import Draws, Use
from ._hosts import Found, joined, subhalo_room
from ._space import Space


def draw_subhalos(space: Space, hosts: Found) -> Found:
    """All that are heavy enough to matter, inside the region or not."""
    tracers, redshift = space.tracers, space.region.redshift_of(hosts.position)
    radius = space.largest_radius(hosts.log_mass)
    floor = space.min_mass_from(space.region.redshift_of(hosts.position, -radius))
    envelope, room = tracers.envelope(hosts.log_mass, redshift), subhalo_room(space, hosts.halo_id)
    # Candidates follow a power law above the true numbers, whose count falls to each by an exponential step.
    active, passed, found, first = np.arange(len(floor)), np.zeros(len(floor)), [], 1
    while len(active):
        assert (room[active] >= 2 * first - 1).all()
        ids = hosts.halo_id[active, None] + np.arange(first, 2 * first)
        draws = Draws(space.seed, ids)
        count = passed[:, None] - np.cumsum(np.log(draws.uniform(Use.MASS)), axis=1)
        rarity = 1 + count * SUBHALO_SLOPE * np.log(10) / envelope[active, None]
        log_ratio = -np.log10(rarity) / SUBHALO_SLOPE
        log_mass = hosts.log_mass[active, None] + log_ratio
        heavy = log_mass >= floor[active, None]

        host = active[heavy.nonzero()[0]]
        number = tracers.amplitude(log_mass[heavy], redshift[host]) * subhalo_shape(log_ratio[heavy])
        kept = number > draws.uniform(Use.KEEP)[heavy] * envelope[host] * rarity[heavy]
        found.append(_orbiting(space, hosts.rows(host[kept]), ids[heavy][kept], log_mass[heavy][kept]))
        active, passed, first = active[heavy[:, -1]], count[heavy[:, -1], -1], 2 * first
    return joined(found)


def _orbiting(space: Space, hosts: Found, ids: np.ndarray, log_mass: np.ndarray) -> Found:
    draws, redshift = Draws(space.seed, ids), space.region.redshift_of(hosts.position)
    radius, dispersion = orbit(draws.uniform(Use.RADIUS), hosts.log_mass, space.cosmology, redshift)
    height = np.degrees(np.arcsin(2 * draws.uniform(Use.PLACE) - 1))
    position = hosts.position + radius * direction(360 * draws.uniform(Use.PLACE + 1), height)
    velocity = hosts.velocity + dispersion * scipy.special.ndtri(draws.cube(Use.VELOCITY))
    return Found(ids, hosts.halo_id, log_mass, hosts.log_mass, position, velocity)
