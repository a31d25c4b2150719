"""The commands that this package adds to `diffstarpop`. They import JAX and numpy only when they run."""

from ._measure import measure

__all__ = ["measure"]
