"""The choice of a form: quenching and rejuvenation must earn their place against the galaxy's own noise."""

import numpy as np
from jaxtyping import Float

from ._forms import Form
from ._observables import SSFR_FLOOR, Observables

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


def choose_form(data: Observables, residuals: Float[np.ndarray, "forms points"], decline: float) -> Form:
    """The form with the best penalized likelihood, under first-order autoregressive noise.

    Args:
        data: One galaxy's observables.
        residuals: Of each form's best fit, in log10 of the SFR between points.
        decline: log10 of the suppression that the best `DECLINE` has reached by the last snapshot.
    """
    r = residuals[:, : data.points].astype(np.float64)
    # Points on the floor are matched exactly, and say nothing about the noise.
    live = data.values[2] > 1.5 * SSFR_FLOOR * data.values[0]
    n = int(np.minimum(live[: data.points].sum() + 2, data.points))
    longest = np.exp(-np.median(np.diff(data.t[: data.points])) / LONGEST_BURST)
    before, after = r[:, :-1], r[:, 1:]
    rho = np.clip((before * after).sum(axis=1) / ((before**2).sum(axis=1) + 1e-12), 0, longest)
    variance = (((after - rho[:, None] * before) ** 2).sum(axis=1) + (1 - rho**2) * r[:, 0] ** 2) / n

    p = _PARAMETERS.copy()
    if decline < DEEP_DECLINE:
        p[Form.DECLINE] = p[Form.DROP]
    # The second term is for small samples, where a fit also soaks up the noise it is judged by.
    penalty = COST_PER_PARAMETER * p + p * (p + 1) / (2 * np.maximum(n - p - 1, 1))
    score = n / 2 * np.log(variance + NOISE_FLOOR**2) - np.log(1 - rho**2) / 2 + penalty
    return Form(int(np.nan_to_num(score, nan=np.inf).argmin()))
