"""All that passes between an owner and the coordinator."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Request:
    """The coordinator's supply matrix Z for one subsystem, its multiplier Y, and the penalty."""

    Z: np.ndarray
    Y: np.ndarray
    rho: float


@dataclass(frozen=True)
class Offer:
    """A supply matrix near the request, and the slack that the owner's inequality has with it."""

    X: np.ndarray
    slack: float


@dataclass(frozen=True)
class Acceptance:
    """The offer made for this request passed, with this weight."""

    request: Request
    weight: float
