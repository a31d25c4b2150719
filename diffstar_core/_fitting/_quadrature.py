"""Where a fit evaluates the model's SFR, and the weights that sum it up to each snapshot."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

NODES = 128

_MAX_SHARED = 116
"""With more snapshots than this the data's sums are good as integrals, and the model keeps its own grid."""
_SMOOTH_UNTIL = 3.5
"""Gyr. Before this the SFR rises steeply, but seldom has a sharp feature."""
_SOFTENING = 0.6
"""Gyr. Nodes are spread evenly in log(t + this), as far as the snapshots allow."""

Series = Float[np.ndarray, " times"]
Weights = Float[np.ndarray, "times+1 nodes"]
"""One row for each snapshot, and a last row of zeros for t = 0."""


class Quadrature(NamedTuple):
    """The times at which the model is evaluated, in Gyr, and running sums of its values there.

    Attributes:
        nodes: The times.
        integral: The integral over time.
        piecewise: The same, less exact but with differences that stay positive after a sharp drop.
        trapezoid: The same, by the trapezoid rule on the snapshots alone.
        running_sum: The plain sum over the snapshots; None if they are too many to be nodes.
    """

    nodes: Float[np.ndarray, " nodes"]
    integral: Weights
    piecewise: Weights
    trapezoid: Weights
    running_sum: Weights | None


def _nodes(t: Series) -> Series:
    """The snapshots themselves, and further times that split the widest gaps."""
    widths = np.diff(np.log(np.concatenate([[0], t]) + _SOFTENING))
    pieces = np.ones(len(t), int)
    for _ in range(NODES - len(t)):
        pieces[np.argmax(widths / pieces)] += 1
    gap = np.repeat(np.arange(len(t)), pieces)
    left_to_go = (np.cumsum(pieces)[gap] - 1 - np.arange(NODES)) / pieces[gap]
    return t[gap] + (t[gap] + _SOFTENING) * np.expm1(-left_to_go * widths[gap])


def _trapezoid(nodes: Series, until: Series) -> np.ndarray:
    """Weights that integrate the broken line through (0, 0) and the nodes, from 0 to each time."""
    left = np.concatenate([[0], nodes[:-1]])
    widths = nodes - left
    covered = np.clip((until[:, None] - left) / widths, 0, 1)
    weights = covered**2 * (widths / 2)
    weights[:, :-1] += (covered * widths - weights)[:, 1:]
    return weights


def _curvature_correction(nodes: Series, until: Series, end: float) -> np.ndarray:
    """What the broken line misses before `end`: each panel's h^2 / 12 times its change of slope."""
    left = np.concatenate([[0], nodes[:-1]])
    widths = nodes - left
    bend = np.diff(np.gradient(np.eye(NODES), nodes, axis=0), axis=0, prepend=0)
    covered = np.clip((until[:, None] - left) / widths, 0, 1) * np.clip(end - nodes, 0, 1)
    return -(covered * widths**2 / 12) @ bend


@lru_cache(maxsize=64)
def quadrature(times: bytes) -> Quadrature:
    """The rule for rising float64 snapshot times in Gyr, given as bytes so that galaxies can share it."""
    t = np.frombuffer(times)
    until = np.append(t, 0)
    shared = len(t) <= _MAX_SHARED
    nodes = _nodes(t) if shared else t[-1] * (np.arange(1, NODES + 1) / NODES) ** 2
    linear = _trapezoid(nodes, until)
    integral, piecewise = (
        linear + _curvature_correction(nodes, until, end) for end in (np.inf, _SMOOTH_UNTIL)
    )
    if not shared:
        return Quadrature(nodes, integral, piecewise, piecewise, None)
    is_snapshot = (nodes == t[:, None]).astype(float)
    return Quadrature(
        nodes, integral, piecewise, _trapezoid(t, until) @ is_snapshot, (until[:, None] >= t) @ is_snapshot
    )
