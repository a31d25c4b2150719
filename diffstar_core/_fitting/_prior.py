"""A population's distribution of parameters, as the prior of a fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._solver import Quadratic


class MixturePrior(NamedTuple):
    """For each galaxy, a mixture of Gaussians in the unbounded coordinates of `to_galaxy`.

    Attributes:
        weights: Shape (n, components); each row sums to one.
        means: Shape (n, components, 8).
        covariances: Shape (n, components, 8, 8).
    """

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


class Mixture(NamedTuple):
    """The same, ready to be evaluated."""

    log_height: Float[np.ndarray, "n components"]
    means: Float[np.ndarray, "n components 8"]
    precisions: Float[np.ndarray, "n components 8 8"]

    @classmethod
    def of(cls, prior: MixturePrior) -> "Mixture":
        """Invert the covariances, on the host and in float64."""
        weights, means, covariances = (np.asarray(values, np.float64) for values in prior)
        log_height = np.log(np.maximum(weights, 1e-30)) - np.linalg.slogdet(covariances)[1] / 2
        return cls(log_height, means, np.linalg.inv(covariances))

    def cost(self, u: Float[Array, "8 n starts"]) -> Quadratic:
        """-ln(density) up to a constant, with the curvature of its bound by expectation-maximization."""
        # Axes (parameter, parameter, component, galaxy, start).
        precisions = jnp.transpose(self.precisions, (2, 3, 1, 0))[..., None]
        offset = u[:, None] - jnp.transpose(self.means)[..., None]
        pull = jnp.sum(precisions * offset[None], axis=1)
        log_density = jnp.transpose(self.log_height)[..., None] - jnp.sum(pull * offset, axis=0) / 2
        part = jax.nn.softmax(log_density, axis=0)
        return Quadratic(
            -jax.nn.logsumexp(log_density, axis=0),
            jnp.sum(part[None] * pull, axis=1),
            jnp.sum(part[None, None] * precisions, axis=2),
        )
