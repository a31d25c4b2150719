"""Long sums that keep their digits in float32, whoever compiles them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

RUN = 64
"""Terms that are added up one after another."""


@jax.custom_jvp
def sum_products(a: Float[Array, "*sets s n"], b: Float[Array, "*sets v n"]) -> Float[Array, "*sets s v"]:
    """The sum over the last axis of each row of `a` times each row of `b`.

    Under a user's own `jit`, XLA may add a matrix product's terms one by one, and a sum of 4,096 is then
    off by 1e-5. A variance, as a difference of such sums, is off by a percent. Short runs are good to 4e-7.
    """
    if a.shape[-2] < b.shape[-2]:  # XLA transposes the second, which is slow.
        return sum_products(b, a).swapaxes(-1, -2)

    def runs(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % RUN)])
        return x.reshape(*x.shape[:-1], x.shape[-1] // RUN, RUN)

    return jnp.einsum("...srn,...vrn->...rsv", runs(a), runs(b), precision="highest").sum(axis=-3)


def _in_one_run(a: Array, b: Array) -> Array:
    if a.shape[-2] < b.shape[-2]:
        return _in_one_run(b, a).swapaxes(-1, -2)
    return jnp.einsum("...sn,...vn->...sv", a, b, precision="highest")


# Slopes need fewer digits, and cost half as much without the runs.
sum_products.defjvps(lambda da, _, a, b: _in_one_run(da, b), lambda db, _, a, b: _in_one_run(a, db))
