"""Run a compiled function over any number of rows, in chunks of one fixed shape.

One shape means one compilation, and the same machine code for a row wherever in the input it lies.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

MAX_THREADS = 8
"""Beyond this, threads only queue for Python's lock; more cores need more processes."""


def map_chunks(
    function: Callable[..., Mapping[str, Any]], arrays: Sequence[np.ndarray], size: int
) -> dict[str, np.ndarray]:
    """Apply `function` to `size` rows of each array at a time, and join what it returns.

    The last chunk is filled up with copies of its last row.
    """
    length = len(arrays[0])
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    joined: dict[str, np.ndarray] = {}

    def fill(start: int) -> None:
        rows = slice(start, min(start + size, length))
        # JAX's settings can be local to the calling thread.
        with jax.enable_x64(x64):
            results = function(*(_padded(array[rows], size) for array in arrays))
        for name, values in results.items():
            if start == 0:
                joined[name] = np.empty((length, *values.shape[1:]), values.dtype)
            joined[name][rows] = np.asarray(values)[: rows.stop - start]

    fill(0)  # Alone, so that only one thread compiles.
    if length > size:
        with ThreadPoolExecutor(min(_cores(), MAX_THREADS)) as pool:
            list(pool.map(fill, range(size, length, size)))
    return joined


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    if len(rows) == size:
        return rows
    if not len(rows):
        return np.ones((size, *rows.shape[1:]), rows.dtype)
    return np.concatenate([rows, np.repeat(rows[-1:], size - len(rows), axis=0)])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
