"""`jax.jit` whose traced programs outlive the process, where JAX's persistent cache is on.

That cache is keyed by the traced program, so it saves compiling but not tracing, and tracing the kernel
takes longer than all the rest of a small run. Here the key is the source code and the arguments' shapes.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax import export

import diffstar_core
from diffstar_core._compute import tuned_jit

CHECKSUM_BYTES = 32


class StoredJit:
    """A compiled function that takes trees of arrays by position and static options by name.

    It must depend on nothing but its arguments and our packages' files, must return arrays in plain
    tuples and dictionaries, and cannot be differentiated.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, Lock()
        self._programs: dict[tuple, Callable[..., Any]] = {}

    def __call__(self, *arrays: Any, **static: Any) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        key = _key(leaves, tree, static)
        with self._lock:
            if key not in self._programs:
                self._programs[key] = self._program(key, leaves, tree, static)
        return self._programs[key](*leaves)

    def is_new(self, *arrays: Any, **static: Any) -> bool:
        """Whether this call would be the first of its kind, and so wait for a compilation."""
        return _key(*jax.tree.flatten(arrays), static) not in self._programs

    def _program(self, key: tuple, leaves: list, tree: Any, static: dict[str, Any]) -> Callable[..., Any]:
        function = self._function

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **static)

        if (folder := _cache_folder()) is None:
            return tuned_jit(flat)
        digest = hashlib.sha256(repr((function.__module__, key, _environment())).encode()).hexdigest()
        path = folder / f"{function.__name__.strip('_')}-{digest}.program"
        stored = _read(path) or _write(path, export.export(jax.jit(flat))(*leaves).serialize())
        return tuned_jit(export.deserialize(stored).call)


def _key(leaves: list, tree: Any, static: dict[str, Any]) -> tuple:
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return tree, shapes, tuple(static.items()), jax.dtypes.canonicalize_dtype(float), _cache_folder() is None


def _cache_folder() -> Path | None:
    settings: Any = jax.config
    folder = settings.jax_enable_compilation_cache and settings.jax_compilation_cache_dir
    return Path(folder) if folder and "://" not in folder else None


def _read(path: Path) -> bytearray | None:
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[CHECKSUM_BYTES:]).digest() == content[:CHECKSUM_BYTES]:
            return bytearray(content[CHECKSUM_BYTES:])
    return None


def _write(path: Path, program: bytearray) -> bytearray:
    """A folder that is full or closed to us only costs the next run some time."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(program).digest() + program)
    return program


@cache
def _environment() -> tuple[str, ...]:
    """All else that a traced program depends on."""
    source = hashlib.sha256()
    for package in (Path(diffstar_core.__file__).parent, Path(__file__).parents[1]):
        for file in sorted(package.rglob("*")):
            if file.suffix in (".py", ".json", ".csv"):
                source.update(file.read_bytes())
    return source.hexdigest(), jax.__version__, np.__version__, jax.default_backend()
