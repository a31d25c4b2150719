"""Which target made a loss or a gradient non-finite."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ._batches import Batch
from ._problem import Problem


def blame_jacobian(problem: Problem, pulls: np.ndarray, jacobian: np.ndarray) -> str | None:
    """The cause in words, if both halves' pulls or their Jacobians are not all finite."""
    for what, finite in (("value", np.isfinite(pulls)), ("gradient", np.isfinite(jacobian).all(axis=-1))):
        if not finite.all():
            return f"the {what} of {_name(problem, np.flatnonzero(~finite.all(axis=0)))} is not finite"
    return None


def blame_step(problem: Problem, z: np.ndarray, batch: Batch, pulls: np.ndarray) -> str:
    """The cause where forward differentiation finds none: an overflow, or a NaN only in reverse."""
    latent = problem._forward.latent(problem._vector(jnp.asarray(z)), batch)
    histories = problem._forward.histories(latent.u, batch)
    for statistic, pool in problem._tally.custom:
        own = partial(problem._tally.custom_values, statistic, pool, batch=batch)
        values, pull_back = jax.vjp(own, latent, histories)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(pull_back(jnp.ones_like(values)))):
            return f"the gradient of the target {statistic.name} is not finite"
    return f"the loss of {_name(problem, [int(np.abs(pulls).max(axis=0).argmax())])} is not finite"


def _name(problem: Problem, values: Sequence[int] | np.ndarray) -> str:
    first, *others = dict.fromkeys(problem._tally.owner[values].tolist())
    target = problem._targets[first]
    place = "" if target.custom else f" at {target.place}"
    return f"the target {target}{place}" + (f" (and of {len(others)} more)" if others else "")
