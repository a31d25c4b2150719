"""Run a compiled function over any number of rows, in chunks of one fixed shape.

One shape means one compilation, and the same machine code for a row wherever in the input it lies.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any

import jax
import numpy as np

from ._compilation import enable_x64

MAX_THREADS = 8
"""Beyond this, threads only queue for Python's lock; more cores need more processes."""

ALIGNMENT = 64
"""Bytes. JAX takes over an array that is aligned so without copying it."""


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, a core at a time. It must wait for its results, or the cores take turns."""
    if len(items) < 2:
        return [function(item) for item in items]
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(item: Any) -> Any:
        # A new thread does not inherit `with jax.enable_x64()`.
        with enable_x64(x64):
            return function(item)

    pool = ThreadPoolExecutor(min(_cores(), MAX_THREADS))
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """`in_threads` for functions that take nothing. One compilation seldom fills two cores."""
    return in_threads(lambda task: task(), tasks)


def map_chunks(
    function: Callable[..., Mapping[str, Any]], arrays: Sequence[np.ndarray], size: int
) -> dict[str, np.ndarray]:
    """Apply `function` to `size` rows of each array at a time, and join what it returns.

    The last chunk is filled up with copies of its last row.
    """
    length, lock = len(arrays[0]), Lock()
    joined: dict[str, np.ndarray] = {}

    def fill(start: int) -> None:
        rows = slice(start, min(start + size, length))
        for name, values in function(*(_padded(array[rows], size) for array in arrays)).items():
            with lock:
                if name not in joined:
                    joined[name] = _aligned((length, *values.shape[1:]), values.dtype)
            joined[name][rows] = np.asarray(values)[: rows.stop - start]

    in_threads(fill, range(0, max(length, 1), size))
    return joined


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    if len(rows) == size:
        return rows
    if not len(rows):
        return np.ones((size, *rows.shape[1:]), rows.dtype)
    return np.concatenate([rows, np.repeat(rows[-1:], size - len(rows), axis=0)])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
