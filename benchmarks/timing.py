"""One way of timing, for both sides. It needs only JAX, so the peers' interpreters can import it."""

import statistics
import time
from collections.abc import Callable

import jax


def measure(call: Callable[[], object], count: int, repeats: int = 7) -> dict[str, float]:
    """Galaxies per second, as the median of the calls after the first, and the first call's extra seconds."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    steady = statistics.median(seconds[1:])
    return {"rate": count / steady, "compile": max(seconds[0] - steady, 0.0)}
