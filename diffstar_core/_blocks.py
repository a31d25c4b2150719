"""How the kernel is laid on a CPU: in blocks of galaxies that fit the cache, with wide vectors."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import os
LANES = int(os.environ.get("LANES",272))
GROUPS = int(os.environ.get("GROUPS_",1))


def tuned_jit(function: Callable, **options: Any) -> Callable:
    """`jax.jit`, with 512-bit vectors where the CPU has them and the call is not inside another trace."""
    nested = jax.jit(function, **options)
    outermost = jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512}, **options)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced = isinstance(jax.lax.full((), 0.0) , jax.core.Tracer) or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(args))
        return (nested if traced else outermost)(*args, **kwargs)

    return call


def map_blocks(function: Callable, *arguments: Any) -> Any:
    """Apply `function`, which takes (..., n) arrays and gives (times, n) ones, and return (n, times)."""
    count = jax.tree.leaves(arguments)[0].shape[-1]
    size = LANES * GROUPS
    if count <= size:
        return jax.tree.map(jnp.transpose, function(*arguments))

    def split(x):
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -count % size)], mode="edge")
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, GROUPS, LANES), (-3, -2), (0, 1))

    blocks = jax.lax.map(lambda block: jax.vmap(function)(*block), jax.tree.map(split, arguments))
    return jax.tree.map(lambda x: x.swapaxes(-1, -2).reshape(-1, x.shape[-2])[:count], blocks)


def stored(values: Any) -> Any:
    """`values`, written to memory before they are used.

    XLA's CPU compiler otherwise fuses a long calculation into each lookup, slice or transpose that
    reads it, repeating it there in scalar code, at fifty times the cost. It fuses across an
    optimization barrier, but not across a branch whose condition the barrier hides.
    """
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), values)
