"""How the kernel is laid on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

BLOCK = 272
"""Galaxies worked on at once: they fit the cache, and rows of 17 cache lines don't evict each other."""

CHUNK = 16 * BLOCK
"""Galaxies that one thread takes at a time."""


def map_blocks(function: Callable, *arguments: Any) -> Any:
    """Apply `function`, which takes (..., n) arrays and gives (times, n) ones, and return (n, times)."""
    count = jax.tree.leaves(arguments)[0].shape[-1]
    if count <= BLOCK:
        return jax.tree.map(jnp.transpose, stored(function(*arguments)))

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -count % BLOCK)], mode="edge")
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, BLOCK), -2, 0)

    # Recomputing a block for its gradient is quicker than storing what is needed of every block.
    @jax.checkpoint
    def one_block(block: Any) -> Any:
        return jax.tree.map(jnp.transpose, stored(function(*_slopes_stored(block))))

    blocks = jax.lax.map(one_block, jax.tree.map(split, arguments))
    return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1])[:count], blocks)


def stored(values: Any) -> Any:
    """`values`, written to memory before they are used.

    XLA's CPU compiler otherwise fuses a long calculation into each lookup, slice or transpose that
    reads it, and repeats it there in scalar code, at twenty times the cost. It fuses across an
    optimization barrier, but not across a branch whose condition the barrier hides.
    """
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, lambda x: x, jax.lax.optimization_barrier, values)


@jax.custom_jvp
def _slopes_stored(values: Any) -> Any:
    """`values`, whose gradient is `stored`. It is a sum, which would be fused into the loop's output."""
    return values


@partial(_slopes_stored.defjvp, symbolic_zeros=True)
def _stored_slopes(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    leaves, tree = jax.tree.flatten(tangents[0])
    moving = stored({i: dx for i, dx in enumerate(leaves) if type(dx) is not SymbolicZero})
    return primals[0], jax.tree.unflatten(tree, [moving.get(i, dx) for i, dx in enumerate(leaves)])


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a costly function as acting element by element, on arguments that broadcast.

    Its partial derivatives are then computed once, and each direction of a Jacobian is a mere product.
    """
    marked = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        flat, tree = jax.tree.flatten(primals)
        moving = {i: dx for i, dx in enumerate(jax.tree.leaves(tangents)) if type(dx) is not SymbolicZero}
        shape = jnp.broadcast_shapes(*map(jnp.shape, flat))

        def of_moving(values: dict[int, Array]) -> Array:
            return function(*jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(flat)]))

        if len(moving) == 1:
            (only,) = moving
            value, slope = jax.jvp(of_moving, ({only: flat[only]},), ({only: jnp.ones_like(flat[only])},))
            partials = {only: slope}
        else:
            value, pull_back = jax.vjp(of_moving, {i: jnp.broadcast_to(flat[i], shape) for i in moving})
            (partials,) = pull_back(jnp.ones_like(value))
        value, partials = stored((value, partials))
        return value, sum((partials[i] * dx for i, dx in moving.items()), jnp.zeros_like(value))

    marked.defjvp(rule, symbolic_zeros=True)
    return marked
