"""Anderson's extrapolation of a slow fixed-point iteration, from its last few steps."""

import numpy as np

_MEMORY = 10
_REGULARISATION = 1e-8
_LONGEST_LEAP = 0.3  # of the size of the point


def remembered(memory: np.ndarray, point: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """`memory` with this step as its last row. `point` is where the plain iteration would go."""
    step = np.stack([point.ravel(), residual.ravel()])
    return np.concatenate([memory.reshape(-1, *step.shape)[-_MEMORY:], step[None]])


def leap(memory: np.ndarray) -> np.ndarray:
    """What to add to the last point: the mix of the remembered steps that best cancels its residual."""
    (point, residual) = memory[-1]
    changes = np.diff(memory, axis=0)
    moves, gains = changes[:, 0], changes[:, 1]
    damping = (_REGULARISATION * np.sum(changes**2) + 1e-300) * np.eye(len(changes))
    step = -np.linalg.solve(gains @ gains.T + damping, gains @ residual) @ moves
    return step / max(1.0, float(np.linalg.norm(step) / (_LONGEST_LEAP * np.linalg.norm(point))))
