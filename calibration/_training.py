"""The Optax loop.

The run is cut into stages. Each starts by measuring the loss's curvature, and hands the optimizer
coordinates in which the loss is round and the remaining misfit is about one. The hyperparameters are so
degenerate that the curvature spans six decades.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from diffstar_core._blocks import tuned_jit

from ._batches import Batch
from ._curvature import Jacobian, inverse_root
from ._problem import STEPS, Problem

STAGE_ENDS = (0.02, 0.05, 0.1, 0.18, 0.3, 0.48, 0.72)
"""As shares of the run. Early stages are short, since the curvature then changes fast."""

SHORTEST_STAGE = 12

PEAK_RATE = 0.1
"""With momentum, about two thirds of a Newton step. Twice this can diverge."""

DAMPING = 0.0014
FIRST_DAMPING = 0.015
"""Shares of the misfit that are added to the curvature: always, and fading over the first stages."""


class State(NamedTuple):
    """All that the rest of a run depends on."""

    step: int
    position: Array
    """In the optimizer's coordinates."""
    optimizer: Any
    offset: np.ndarray
    whitening: np.ndarray
    """z = offset + whitening @ position."""
    misfit: float
    """chi^2 at the start of the stage, by which the optimizer's loss is divided."""
    mean_z: np.ndarray
    mean_pulls: np.ndarray
    """Averages over the second half of each stage, which are far less noisy than any one step."""
    curve: np.ndarray
    """chi^2 of the fitted and of the held-out targets at each step."""

    @property
    def z(self) -> np.ndarray:
        return self.offset + self.whitening @ np.asarray(self.position, float)


class NonFiniteStep(ArithmeticError):
    """A step's loss or gradient was not finite. Its arguments are the cause, and the last good `z`."""


def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Momentum suits these coordinates: Adam would blow up the noise along unconstrained directions."""
    warm = steps // 8
    schedule = optax.warmup_exponential_decay_schedule(
        PEAK_RATE / 4, PEAK_RATE, warm, max(steps - warm, 1), 0.1
    )
    return optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(schedule, momentum=0.85))


def stage_bounds(steps: int) -> list[int]:
    """The first step of each stage, and then `steps`."""
    bounds = [0]
    for share in STAGE_ENDS:
        if bounds[-1] + SHORTEST_STAGE <= round(share * steps) <= steps - SHORTEST_STAGE:
            bounds.append(round(share * steps))
    return [*bounds, steps]


class Trainer:
    """Minimizes a problem's loss over the values that are `fitted`, a mask of shape (values,).

    In the last stage, each value's squared pull is multiplied by its `emphasis`.
    """

    def __init__(
        self,
        problem: Problem,
        jacobian: Jacobian,
        fitted: np.ndarray,
        steps: int,
        optimizer: Any = None,
        emphasis: ArrayLike = 1.0,
    ) -> None:
        self._emphasis = np.asarray(emphasis)
        self._problem, self._jacobian, self._fitted = problem, jacobian, fitted
        self.bounds = stage_bounds(steps)
        self._optimizer = optax.with_extra_args_support(optimizer or default_optimizer(steps))
        self._gradient = tuned_jit(jax.value_and_grad(self.misfit, has_aux=True))
        self._update = tuned_jit(self._updated)

    def misfit(self, vector: Array, batch: Batch, weights: Array) -> tuple[Array, Array]:
        """chi^2 / 2 for a vector of all hyperparameters, and the pulls of the batch's halves.

        chi^2 is the product of the two halves' pulls. A square would add the batch's noise to the loss,
        and the optimizer would bend the model to lower that noise.
        """
        tally = self._problem._tally
        sums = self._problem._sums(vector, batch, jnp.ones(()))
        pulls = jax.vmap(lambda half: tally.pulls(tally.values(half)))(sums)
        return jnp.sum(weights * pulls[0] * pulls[1]) / 2, pulls

    def start(self) -> State:
        """The state before the first step."""
        count, stages = len(self._problem.names), len(self.bounds) - 1
        position = jnp.zeros(count)
        means = np.zeros((stages, count)), np.zeros((stages, len(self._fitted)))
        frame = np.zeros(count), np.eye(count), 1.0
        return State(
            0, position, self._optimizer.init(position), *frame, *means, np.zeros((self.bounds[-1], 2))
        )

    def run(self, state: State) -> Iterator[State]:
        """The state after each remaining step."""
        good = state.z
        while state.step < self.bounds[-1]:
            stage = int(np.searchsorted(self.bounds, state.step, side="right")) - 1
            if state.step == self.bounds[stage]:
                state = self._reframed(state, stage, good)
            state, good = self._advance(state, stage, good), state.z
            yield state

    def _weights(self, stage: int) -> np.ndarray:
        return self._fitted * (self._emphasis if stage == len(self.bounds) - 2 else 1.0)

    def _reframed(self, state: State, stage: int, good: np.ndarray) -> State:
        z = state.z
        pulls, jacobian = self._jacobian(z, stage)
        self._check(state.step, good, pulls, jacobian)
        rows = (jacobian * np.sqrt(self._weights(stage))[:, None])[:, self._fitted].reshape(-1, len(z))
        misfit = max(float(np.sum(pulls[:, self._fitted] ** 2)) / 2, 1.0)
        # Far from the targets the model is far from linear, so weakly constrained directions are held back.
        whitening = np.sqrt(misfit) * inverse_root(
            rows.T @ rows / 2, 1 + (DAMPING + FIRST_DAMPING / 3**stage) * misfit
        )
        return state._replace(
            offset=z - whitening @ np.asarray(state.position, float), whitening=whitening, misfit=misfit
        )

    def _advance(self, state: State, stage: int, good: np.ndarray) -> State:
        problem = self._problem
        z, batch = state.z, problem._batch(STEPS, state.step)
        weights = self._weights(stage)
        (value, pulls), gradient = jax.device_get(self._gradient(problem._vector(z), batch, weights))
        value, gradient = value + z @ z / 2, gradient[problem._index] @ problem._factor + z
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            self._check(state.step, good, *self._jacobian(z, state.step, STEPS))
            raise NonFiniteStep(f"at step {state.step + 1}, {self._blame(z, batch, pulls)}", good)
        scaled = value / state.misfit, gradient @ state.whitening / state.misfit
        frame = state.offset, state.whitening, state.misfit
        position, optimizer = self._update(state.position, state.optimizer, *scaled, frame, batch, weights)
        if not np.isfinite(position).all():
            raise NonFiniteStep(f"at step {state.step + 1}, the optimizer's update is not finite", z)

        product = pulls[0].astype(float) * pulls[1]
        state.curve[state.step] = product[self._fitted].sum(), product[~self._fitted].sum()
        middle, end = sum(self.bounds[stage : stage + 2]) // 2, self.bounds[stage + 1]
        state = state._replace(step=state.step + 1, position=position, optimizer=optimizer)
        if state.step > middle:
            state.mean_z[stage] += state.z / (end - middle)
            state.mean_pulls[stage] += pulls.mean(axis=0) / (end - middle)
        return state

    def _updated(
        self,
        position: Array,
        optimizer: Any,
        value: Array,
        gradient: Array,
        frame: tuple,
        batch: Batch,
        weights: Array,
    ) -> tuple[Any, Any]:
        offset, whitening, misfit = frame

        def value_fn(position: Array) -> Array:
            z = offset + whitening @ position
            return (self.misfit(self._problem._vector(z), batch, weights)[0] + z @ z / 2) / misfit

        # Optimizers with a line search need the extra arguments; the others ignore them.
        extra = {"value": value, "grad": gradient, "value_fn": value_fn}
        updates, optimizer = self._optimizer.update(gradient, optimizer, position, **extra)
        return optax.apply_updates(position, updates), optimizer

    def _check(self, step: int, good: np.ndarray, pulls: np.ndarray, jacobian: np.ndarray) -> None:
        for what, finite in (("value", np.isfinite(pulls)), ("gradient", np.isfinite(jacobian).all(axis=-1))):
            if not finite.all():
                cause = f"the {what} of {self._name(np.flatnonzero(~finite.all(axis=0)))} is not finite"
                raise NonFiniteStep(f"at step {step + 1}, {cause}", good)

    def _blame(self, z: np.ndarray, batch: Batch, pulls: np.ndarray) -> str:
        """Name the cause where forward differentiation finds none: an overflow, or a NaN only in reverse."""
        problem = self._problem
        latent = problem._forward.latent(problem._vector(jnp.asarray(z)), batch)
        histories = problem._forward.histories(latent.u, batch)
        for statistic, pool in problem._tally.custom:
            own = partial(problem._tally.custom_values, statistic, pool, batch=batch)
            values, pull_back = jax.vjp(own, latent, histories)
            if not all(np.isfinite(x).all() for x in jax.tree.leaves(pull_back(jnp.ones_like(values)))):
                return f"the gradient of the target {statistic.name} is not finite"
        return f"the loss of {self._name([int(np.abs(pulls).max(axis=0).argmax())])} is not finite"

    def _name(self, values: Sequence[int] | np.ndarray) -> str:
        first, *others = dict.fromkeys(self._problem._tally.owner[values].tolist())
        target = self._problem._targets[first]
        place = "" if target.custom else f" at {target.place}"
        return f"the target {target}{place}" + (f" (and of {len(others)} more)" if others else "")

    def best_stage(self, state: State) -> int:
        """The last stage, unless an earlier one predicted the held-out targets clearly better."""
        held_out = np.sum(state.mean_pulls[:, ~self._fitted] ** 2, axis=1)
        return int(held_out.argmin()) if held_out.min() < 0.9 * held_out[-1] else len(held_out) - 1
