"""The choice of a form: quenching and rejuvenation must earn their place against the galaxy's own noise."""

import numpy as np
from jaxtyping import Float, Int

from ._forms import Form
from ._observables import POINTS, SSFR_FLOOR, Observables

NOISE_FLOOR = 0.01
"""Dex. No feature is real at a level that the fit of the halo could have caused."""

LONGEST_BURST = 0.5
"""Gyr. Residuals may be correlated for this long and still be noise; a longer departure is a signal."""

COST_PER_PARAMETER = 1.5
"""In ln(likelihood): about the Bayesian information criterion's, for 10 to 30 points."""

DEEP_DECLINE = -0.5
"""Dex. A decline that has gone this far is no simpler an explanation than a finished drop."""

_PARAMETERS = np.array([4, 5, 7, 8])
"""For each form. A decline shows only the start of an event, which about one number describes."""


def choose_forms(
    data: Observables, residuals: Float[np.ndarray, "forms n points"], decline: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """Each galaxy's `Form` with the best penalized likelihood, under first-order autoregressive noise.

    Args:
        data: The observables of a block of galaxies.
        residuals: Of each form's best fit, in log10 of the SFR between points.
        decline: log10 of the suppression that the best `DECLINE` has reached by the last snapshot.
    """
    used = np.arange(POINTS) < data.points[:, None]
    r = np.where(used, residuals, 0).astype(np.float64, order="C")
    # Points on the floor are matched exactly, and say nothing about the noise.
    live = used & (data.values[:, 2] > 1.5 * SSFR_FLOOR * data.values[:, 0])
    n = np.minimum(live.sum(axis=1) + 2, data.points)
    steps = np.sort(np.where(used[:, 1:], np.diff(data.t), np.inf))
    middle = np.take_along_axis(steps, (data.points[:, None] - np.array([2, 1])) // 2, axis=1)
    longest = np.exp(-middle.mean(axis=1) / LONGEST_BURST)
    before, after = np.where(used[:, 1:], r[..., :-1], 0), r[..., 1:]
    rho = np.clip((before * after).sum(axis=-1) / ((before**2).sum(axis=-1) + 1e-12), 0, longest)
    variance = (((after - rho[..., None] * before) ** 2).sum(axis=-1) + (1 - rho**2) * r[..., 0] ** 2) / n

    p = np.repeat(_PARAMETERS[:, None], len(n), axis=1)
    p[Form.DECLINE, decline < DEEP_DECLINE] = _PARAMETERS[Form.DROP]
    # The second term is for small samples, where a fit also soaks up the noise it is judged by.
    penalty = COST_PER_PARAMETER * p + p * (p + 1) / (2 * np.maximum(n - p - 1, 1))
    score = n / 2 * np.log(variance + NOISE_FLOOR**2) - np.log(1 - rho**2) / 2 + penalty
    return np.nan_to_num(score, nan=np.inf).argmin(axis=0)
