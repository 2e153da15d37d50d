"""The grid's equations, linearised at one steady state and kept sparse."""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, splu

from kras.grid.network import Network
from kras.system.equations import Equations, Points
from kras.system.leaky_devices import leaking_states
from kras.system.study import Study
from kras.system.true_systems import true_systems

_OFFSET = 1e-7  # of inverse iteration's shift from the eigenvalue
_NEARBY = 1e-3


@dataclass(frozen=True)
class Pencil:
    """A sparse Jacobian whose first rows are the rates of the states. The other rows must stay zero."""

    jacobian: sparse.csc_array
    states: int

    def state_matrix(self) -> np.ndarray:
        """The dense matrix A of dx/dt = A x, with the network solved for."""
        return self.state_matrix_and_sizes(False)[0]

    def state_matrix_and_sizes(self, with_sizes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Also the size of the terms that make each entry, which tells a true entry from rounding."""
        jacobian, n = self.jacobian, self.states
        matrix = jacobian[:n, :n].toarray()
        sizes = np.abs(matrix) if with_sizes else np.empty((0, 0))
        if n:
            driving = np.unique(jacobian[n:, :n].nonzero()[1])
            response = splu(jacobian[n:, n:]).solve(jacobian[n:, driving].toarray())
            matrix[:, driving] -= jacobian[:n, n:] @ response
            if with_sizes:
                sizes[:, driving] += abs(jacobian[:n, n:]) @ np.abs(response)
        return matrix, sizes

    def resolvent(self, shift: complex) -> LinearOperator:
        """(A - shift I)⁻¹ of the state matrix A, which is never formed."""
        size, n = self.jacobian.shape[0], self.states
        factors = self._factorised(shift)

        def solve(vector: np.ndarray) -> np.ndarray:
            return factors.solve(np.append(vector, np.zeros(size - n, complex)))[:n]

        return LinearOperator((n, n), solve, dtype=complex)

    def eigenvectors(self, value: complex, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The right and left vectors of an eigenvalue that occurs `count` times, by inverse iteration.

        They are columns over all the variables, and leftᵀ right = I over the states.
        """
        n = self.states
        factors = self._factorised(value + _OFFSET * (1 + abs(value)))
        start = np.zeros((self.jacobian.shape[0], count), complex)
        start[:n] = np.random.default_rng(0).normal(size=(n, count))
        found = []
        for side in "NT":
            vectors = start.copy()
            for _ in range(3):
                vectors[n:] = 0
                vectors = np.linalg.qr(factors.solve(vectors, side))[0]
            found.append(vectors)
        right, left = found
        return right, left @ np.linalg.pinv(right[:n].T @ left[:n])

    def eigenvalue_near(self, value: complex) -> complex:
        """Exact to rounding if `value` is much nearer to one eigenvalue than to any other."""
        right, left = self.eigenvectors(value)
        return complex(left[:, 0] @ (self.jacobian @ right[:, 0]))

    def _factorised(self, shift: complex) -> SuperLU:
        diagonal = shift * (np.arange(self.jacobian.shape[0]) < self.states) + 0j
        return splu(sparse.csc_array(self.jacobian - sparse.diags_array(diagonal)))


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`equations` at the steady state `point`, with no frame."""

    equations: Equations
    point: Points

    @functools.cached_property
    def pencil(self) -> Pencil:
        """Over the states, the voltages and the current ports."""
        return self._at(self.point)

    @functools.cached_property
    def pencil_nearby(self) -> Pencil:
        """Beside the steady state, where nothing is zero by chance."""
        moves = _NEARBY * np.random.default_rng(0).uniform(0.5, 1, self.point.values.shape)
        return self._at(Points(self.point.values + moves, self.point.parameters))

    @functools.cached_property
    def state_names(self) -> list[tuple[str, str]]:
        """The device and the name of each state."""
        return [
            (subsystem.name, state.name)
            for subsystem in self.equations.entries
            for state in subsystem.structure.coordinates[:-2]
        ]

    @property
    def roles(self) -> np.ndarray:
        """Of each state, as in its `Coordinate`."""
        return self.equations.roles[: self.equations.states]

    def _at(self, point: Points) -> Pencil:
        size = self.equations.grid_size
        return Pencil(self.equations.jacobian(point)[:size, :size], self.equations.states)


def linear_models(study: Study, point: Points, network: Network | None = None) -> list[LinearModel]:
    """The models that are true at a steady state: one, or one for each side where it is exactly at a limit.

    They are the user's own, without any leak that the study adds to its integrators.
    """
    systems = true_systems(study.equations.on(network or study.network), point)
    return [LinearModel(own, with_leak_rate(own, at, 0.0) if leak_of(study) else at) for own, at in systems]


def leak_of(study: Study) -> float:
    """The rate at which the study lets integrators leak, in 1/s, or 0."""
    return float(study.entries.get("integrator_leak", 0))


def with_leak_rate(equations: Equations, point: Points, rate: float, spared: Collection[str] = ()) -> Points:
    """The same point, where every leak has this rate, but for those of the `spared` devices."""
    parameters = point.parameters.copy()
    for group in equations.groups:
        numbered: Any = group.structure.device(np.arange(group.structure.parameters))
        if leaking_states(numbered):
            chosen = [member.name not in spared for member in group.members]
            parameters[:, group.slots[chosen, numbered.leak]] = rate
    return Points(point.values, parameters)
