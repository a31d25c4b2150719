"""`jax.jit` whose compiled programs outlive the process, where JAX's persistent cache is on.

That cache is keyed by the traced program, so it saves compiling but not tracing, and tracing the kernel
takes longer than all the rest of a small run. Here the key is the source code, the arguments' shapes and the
processor. Other devices are left to JAX's cache.
"""

import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

import diffstar_core
from diffstar_core._compute import compile_lowered, tuned_jit

CHECKSUM_BYTES = 32

Program = Callable[..., Any]


class StoredJit:
    """A compiled function that takes trees of arrays by position and static options by name.

    It must depend on nothing but its arguments and our packages' files, must return arrays in plain
    tuples and dictionaries, and cannot be differentiated. `lean` is that of `tuned_jit`.
    """

    def __init__(self, function: Callable[..., Any], *, lean: bool = False) -> None:
        self._function, self._lean, self._lock = function, lean, Lock()
        self._traced: dict[tuple, Callable[[], Program]] = {}
        self._programs: dict[tuple, Program] = {}

    def __call__(self, *arrays: Any, **static: Any) -> Any:
        return self.traced(*arrays, **static)()

    def traced(self, *arrays: Any, **static: Any) -> Callable[[], Any]:
        """The rest of this call, once it is traced. Unlike tracing, the rest leaves Python's lock free.

        Where no programs are stored, the tracing is part of the rest.
        """
        leaves, tree = jax.tree.flatten(arrays)
        key = _key(leaves, tree, static)
        with self._lock:
            if key not in self._programs and key not in self._traced:
                self._traced[key] = self._trace(key, leaves, tree, static)

        def rest() -> Any:
            with self._lock:
                if key not in self._programs:
                    self._programs[key] = self._traced[key]()
                    del self._traced[key]
            return self._programs[key](*leaves)

        return rest

    def is_new(self, *arrays: Any, **static: Any) -> bool:
        """Whether this call would be the first of its kind, and so wait for a compilation."""
        return _key(*jax.tree.flatten(arrays), static) not in self._programs

    def _trace(self, key: tuple, leaves: list, tree: Any, static: dict[str, Any]) -> Callable[[], Program]:
        function = self._function

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **static)

        if (folder := _cache_folder()) is None:
            return partial(tuned_jit, flat, lean=self._lean)
        digest = hashlib.sha256(repr((function.__module__, key, _environment())).encode()).hexdigest()
        path = folder / f"{function.__name__.strip('_')}-{digest}.program"
        if stored := _read(path):
            code, given, returned = pickle.loads(stored)
            first_cpu = jax.local_devices()[:1]
            return partial(deserialize_and_load, code, given, returned, execution_devices=first_cpu)
        # A program that JAX found in its own cache is stored without its code. So this one gets a new name.
        flat.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
        shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return partial(self._compile, jax.jit(flat).lower(*shapes), path)

    def _compile(self, lowered: jax.stages.Lowered, path: Path) -> Program:
        program = compile_lowered(lowered, lean=self._lean)
        with suppress(OSError):  # A folder that is full or closed to us only costs the next run some time.
            _write(path, pickle.dumps(serialize(program)))
        return program


def _key(leaves: list, tree: Any, static: dict[str, Any]) -> tuple:
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return tree, shapes, tuple(static.items()), jax.dtypes.canonicalize_dtype(float), _cache_folder() is None


def _cache_folder() -> Path | None:
    settings: Any = jax.config
    folder = settings.jax_enable_compilation_cache and settings.jax_compilation_cache_dir
    on_first_cpu = folder and jax.default_backend() == "cpu" and settings.jax_default_device is None
    return Path(folder) if on_first_cpu and "://" not in folder else None


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[CHECKSUM_BYTES:]).digest() == content[:CHECKSUM_BYTES]:
            return content[CHECKSUM_BYTES:]
    return None


def _write(path: Path, program: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(hashlib.sha256(program).digest() + program)


def _processor() -> str:
    """The machines of a cluster share one home folder, but not one set of instructions."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.machine()} {platform.node()}"


@cache
def _environment() -> tuple[str, ...]:
    """All else that a compiled program depends on."""
    source = hashlib.sha256()
    for package in (Path(diffstar_core.__file__).parent, Path(__file__).parents[1]):
        for file in sorted(package.rglob("*")):
            if file.suffix in (".py", ".json", ".csv"):
                source.update(file.read_bytes())
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return source.hexdigest(), *versions, _processor(), os.environ.get("XLA_FLAGS", "")
