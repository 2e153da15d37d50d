"""The coordinator's side. It holds the network and the messages, but no model, parameter or P."""

import numpy as np

from kras.search.solvers.admm.acceleration import leap, remembered
from kras.search.solvers.admm.messages import Offer, Request
from kras.search.solvers.admm.options import AdmmOptions
from kras.search.solvers.admm.weights import passing_weights
from kras.search.solvers.coupling import Coupling
from kras.search.solvers.newton.newton_systems import nearest_inside

_BARRIER = 1e-2
_FIRST_BARRIER, _NO_BARRIER = 0.1, 1e-9


class Coordinator:
    """With `exact`, the Z-update is the projection onto the cone. Otherwise a barrier keeps Z inside."""

    def __init__(self, coupling: Coupling, options: AdmmOptions, *, exact: bool) -> None:
        self._coupling = coupling
        self.options = options
        self.exact = exact
        self.Z = np.zeros((coupling.count, coupling.port, coupling.port))
        self.Y = np.zeros_like(self.Z)
        self.rho = options.rho or (1.0 if exact else 0.1)
        self.memory = np.empty(0)  # of the last accelerated steps

    @property
    def blame(self) -> np.ndarray:
        """Each subsystem's share in a failure to agree: the size of its multiplier."""
        return np.linalg.norm(self.Y, axis=(1, 2))

    def requests(self) -> list[Request]:
        """For the next iteration, one for each subsystem."""
        return [Request(Z, Y, self.rho) for Z, Y in zip(self.Z, self.Y, strict=True)]

    def weights(self, offers: list[Offer]) -> np.ndarray | None:
        """The p_i with which these offers make a certificate, if there are any."""
        epsilon = self.options.epsilon
        X = np.array([offer.X for offer in offers])
        if min(offer.slack for offer in offers) <= epsilon:
            return None
        least = epsilon if self.exact else epsilon / 100
        if self.options.p_check:
            return passing_weights(self._coupling, X, least)
        passes = not self.exact and np.linalg.eigvalsh(self._coupling.matrix(X))[0] > least
        return np.ones(len(X)) if passes else None

    def update(self, offers: list[Offer], *, accelerate: bool = False) -> tuple[float, float]:
        """The Z-, Y- and ρ-updates. It returns the residuals r and s. Acceleration needs a constant ρ."""
        X = np.array([offer.X for offer in offers])
        options = self.options
        target = X + self.Y / self.rho
        if accelerate:
            self.memory = remembered(self.memory, target, X - self.Z)
            target = target + leap(self.memory).reshape(target.shape)
        before = self.Z
        self.Z = self._project(target)
        self.Y = self.rho * (target - self.Z)
        r = float(np.linalg.norm(X - self.Z))
        s = self.rho * float(np.linalg.norm(self.Z - before))
        if not accelerate and max(r, s) > options.mu * min(r, s):
            self.rho *= options.tau if r > s else 1 / options.tau
        return r, s

    def _project(self, target: np.ndarray) -> np.ndarray:
        if not self.exact and self.Z.any():
            return nearest_inside(self._coupling, target, self.Z, _BARRIER / self.rho)
        size = float(np.mean(target**2)) * self._coupling.port + 1e-12
        last = _NO_BARRIER * size if self.exact else _BARRIER / self.rho
        weight = max(_FIRST_BARRIER * size, last)
        Z = self.Z - np.sqrt(weight) * np.eye(self._coupling.port)  # a step in from the cone's edge
        while True:
            Z = nearest_inside(self._coupling, target, Z, weight)
            if weight == last:
                return Z
            weight = max(weight / 30, last)
