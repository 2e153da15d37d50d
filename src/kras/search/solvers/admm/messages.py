"""All that passes between an owner and the coordinator."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Request:
    Z: np.ndarray
    Y: np.ndarray
    rho: float


@dataclass(frozen=True)
class Offer:
    X: np.ndarray
    t: float


@dataclass(frozen=True)
class Acceptance:
    """The offer made for this request passed, with this weight."""

    request: Request
    p: float
