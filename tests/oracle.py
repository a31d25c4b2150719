"""The model's equations, plainly, in float64 numpy and on fine grids: what the kernel is tested against."""

import numpy as np
from scipy.special import expit

from diffstar_core import GalaxyParams, HaloParams

T0, F_BARYON = 13.8, 0.156


def triweight_cdf(y):
    y = np.clip(y, -3, 3)
    return 0.5 + 35 * y / 96 - 35 * y**3 / 864 + 7 * y**5 / 2592 - 5 * y**7 / 69984


def halo_mass(halo, t, t0=T0):
    log_t = np.log10(np.clip(t, 1e-300, halo.t_peak))
    index = halo.early_index + (halo.late_index - halo.early_index) * expit(3.5 * (log_t - halo.logtc))
    return 10 ** (halo.logm0 + index * (log_t - np.log10(t0)))


def _convolve(response, galaxy, halo, t, t0, steps=300):
    """Sum over parcels of accreted mass, each weighted by the response at its age."""
    delay = galaxy.tau_cons**2 / 40
    sigma = (galaxy.tau_cons - delay) / 3
    last = np.minimum(t, halo.t_peak)
    first = np.clip(t - galaxy.tau_cons, 0, last)
    edges = first + (last - first) * np.sin(np.linspace(0, np.pi / 2, steps))[:, None] ** 2
    age = t - (edges[1:] + edges[:-1]) / 2
    parcels = np.diff(halo_mass(halo, edges, t0), axis=0)
    return (parcels * response((age - delay) / sigma, sigma)).sum(0) / (1 - triweight_cdf(-delay / sigma))


def sfr(galaxy, halo, t, t0=T0, f_baryon=F_BARYON):
    gas = _convolve(lambda y, s: 35 / 96 * np.maximum(1 - (y / 3) ** 2, 0) ** 3 / s, galaxy, halo, t, t0)
    offset = np.log10(halo_mass(halo, t, t0)) - galaxy.log_mcrit
    slope = galaxy.beta_lo + (galaxy.beta_hi - galaxy.beta_lo) * expit(9 * offset)
    w = (np.log10(t) - galaxy.log_tq) / (galaxy.q_dt / 12)
    falling = galaxy.q_drop * triweight_cdf(w + 3)
    rising = galaxy.q_drop - (galaxy.q_drop - galaxy.q_rejuv) * triweight_cdf(w - 3)
    return (
        f_baryon * gas / 1e9 * 10 ** (galaxy.log_eps_crit + slope * offset + np.where(w < 0, falling, rising))
    )


def reservoir(galaxy, halo, t, t0=T0, f_baryon=F_BARYON):
    return f_baryon * _convolve(lambda y, _: 1 - triweight_cdf(y), galaxy, halo, t, t0)


def masses(galaxy, halo, t, t0=T0, f_baryon=F_BARYON, steps=1200):
    """Formed and surviving stellar mass."""
    edges = np.unique(np.r_[t.max() * np.linspace(0, 1, steps) ** 2.5, t])
    middle = (edges[1:] + edges[:-1]) / 2
    born = sfr(galaxy, halo, middle, t0, f_baryon) * np.diff(edges) * 1e9
    age = t[:, None] - middle
    kept = 1 - 0.05 * np.log1p(np.maximum(age, 0) / 1.4e-3)
    return (age > 0) @ born, ((age > 0) * kept) @ born


def rows(params):
    return [type(params)(*map(float, row)) for row in zip(*params, strict=True)]


def random_galaxies(n, seed):
    """Galaxies and halos over a broad, plausible part of the box."""
    uniform = np.random.default_rng(seed).uniform
    q_drop, late = uniform(-3, 0, n), 0.1 + 3 * uniform(size=n) ** 3
    galaxy = GalaxyParams(
        log_mcrit=uniform(10.5, 13, n),
        log_eps_crit=uniform(-2, 0, n),
        beta_lo=uniform(0, 4, n),
        beta_hi=uniform(-3, 0, n),
        tau_cons=0.01 + 19.99 * uniform(size=n) ** 2,
        log_tq=uniform(0.1, 1.4, n),
        q_dt=uniform(0.001, 0.977, n),
        q_drop=q_drop,
        q_rejuv=q_drop * uniform(size=n),
    )
    halo = HaloParams(
        logm0=uniform(10.5, 15, n),
        logtc=uniform(-1, 1, n),
        early_index=np.minimum(late + 0.6 + 9 * uniform(size=n) ** 3, 10),
        late_index=late,
        t_peak=np.minimum(uniform(1, 20, n), T0),
    )
    return galaxy, halo
