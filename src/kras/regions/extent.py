"""A box that follows a region's own extent, which may differ a thousandfold between its coordinates."""

import numpy as np

from kras.regions.axes import Axes

_LENGTHS = np.geomspace(1e-7, 0.5, 90)  # of an axis's scale
_SHRINKING = np.geomspace(1, 0.02, 12)
_PILOT_SAMPLES = 200
_SPARSER = 3  # where each point needs a Riccati equation


def own_box(space: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Each side reaches to the edge along its axis. Then the box shrinks until half of it lies inside."""
    stride = _SPARSER if space.own_storage else 1
    lengths = _LENGTHS[::stride]
    directions = np.vstack([-np.diag(space.scale), np.diag(space.scale)])
    inside = space.margins(space.start + lengths[:, None, None] * directions) >= 0
    if not inside[0].any():
        return space.start - 0.05 * space.scale, space.start + 0.05 * space.scale
    steps = np.minimum(np.cumprod(inside, axis=0).sum(axis=0), len(lengths) - 1)
    below, above = lengths[steps].reshape(2, -1) * space.scale
    pilot = np.random.default_rng(0).uniform(-below, above, (_PILOT_SAMPLES // stride, len(below)))
    shares = np.mean(space.margins(space.start + _SHRINKING[:, None, None] * pilot) >= 0, axis=1)
    factor = _SHRINKING[np.argmax(shares >= 0.5) if shares.max() >= 0.5 else -1]
    return space.start - factor * below, space.start + factor * above
