"""How a command gets its memory. The library itself leaves the allocator alone."""

import ctypes
import os
import platform
from collections.abc import Callable

M_ARENA_MAX = -8
STACK_SLOTS = 140_000
"""Just over 1 MB, which CPython rounds up to 2."""


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own, so what one frees after compiling serves no other."""
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def on_roomy_stack(command: Callable[[], int]) -> int:
    """Run it below one large frame, in whose block of memory all later frames fit.

    CPython otherwise maps and unmaps a block of 16 kB for each call that crosses a block's end. A loop
    that lies there, as one in JAX's import can, then takes several times as long.
    """

    def large_frame() -> int:
        return command()

    large_frame.__code__ = large_frame.__code__.replace(co_stacksize=STACK_SLOTS)
    return large_frame()
