"""Keep compiled code between runs of the command. The library itself never changes JAX's settings."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def cache_folder() -> Path | None:
    """This user's folder for compiled code, or None if it cannot be written."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "diffstarpop")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn on JAX's persistent cache through the environment, which local workers inherit.

    The user's own settings win, and a program that has already imported JAX keeps its own.
    """
    folder = None if "jax" in sys.modules else cache_folder()
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        # On some processors XLA logs pages of false alarms for each entry it loads (openxla/xla#44565).
        # What really fails in XLA still raises an exception.
        "TF_CPP_MIN_LOG_LEVEL": "3",
    }
    added = {name: value for name, value in settings.items() if folder and name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def absorb_cache_warning(message: str) -> bool:
    """Whether this is JAX's complaint about a full or damaged cache, which only costs a compilation."""
    complaint = re.match(r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'", message)
    if complaint and (folder := cache_folder()):
        # JAX never replaces an entry, so one that a kill cut short would slow every later run.
        for entry in folder.glob(f"{complaint[1]}-*-cache"):
            with suppress(OSError):
                entry.unlink()
    return "persistent compilation cache entry" in message
