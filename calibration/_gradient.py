"""The loss's gradient on one noisy batch.

Each half's pulls are differentiated against the other half's. A square would add the batch's noise to the
loss, and the optimizer would bend the model to lower that noise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffstar_core._blocks import tuned_jit
from diffstar_core._chunks import in_threads

from ._batches import Batch
from ._problem import Problem

Pulls = Float[np.ndarray, "2 values"]
PullBack = Callable[[Pulls], Float[np.ndarray, " names"]]


def batch_pulls(problem: Problem, vector: Array, batch: Batch) -> Float[Array, "halves values"]:
    """The pulls of each half of a batch, for a vector of all hyperparameters."""
    tally = problem._tally
    return jax.vmap(lambda half: tally.pulls(tally.values(half)))(problem._sums(vector, batch, jnp.ones(())))


def make_linearization(problem: Problem) -> Callable[[np.ndarray, Batch], tuple[Pulls, PullBack]]:
    """A function of `z` and a batch. It gives both halves' pulls, and a function of weights for them,
    which is the gradient of their weighted sum by `z`. Each half has a core of its own."""

    @tuned_jit
    def forward(vector: Array, half: Batch) -> tuple[Array, Any]:
        return jax.vjp(lambda vector: batch_pulls(problem, vector, half)[0], vector)

    @tuned_jit
    def backward(pull_back: Any, weights: Array) -> Array:
        return pull_back(weights)[0]

    def linearize(z: np.ndarray, batch: Batch) -> tuple[Pulls, PullBack]:
        vector = problem._exact_vector(z, rounded=False)
        found = in_threads(lambda half: jax.block_until_ready(forward(vector, half)), batch.halves())

        def gradient(weights: Pulls) -> np.ndarray:
            parts = in_threads(lambda half: np.asarray(backward(found[half][1], weights[half])), range(2))
            return np.sum(parts, axis=0, dtype=float)[problem._index] @ problem._factor

        return np.array([pulls for pulls, _ in found], float), gradient

    return linearize
