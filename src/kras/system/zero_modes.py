"""Finds the eigenvalues that are exactly zero, says what causes each, and takes them out of the model.

Rounding moves a simple zero by about 1e-14 and a double one by 1e-7, so no threshold on an eigenvalue can
tell a zero from a slow mode. The zeros are found from the matrices instead, and removed by exact changes
of variables before any eigenvalue is computed.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import linalg, sparse

from kras.errors import some
from kras.system.linear_model import LinearModel, Pencil

_SINGULAR = 1e-12  # a smaller singular value is rounding, once each row and column has size 1
_SINGULAR_CONDITION = 1e13
_NEGLIGIBLE = 1e-8  # of a null vector's largest entry


class Cause(Enum):
    """Why an eigenvalue is zero."""

    UNREAD = "unread"  # no equation reads the state
    CONSERVED = "conserved"  # a sum of states never changes, as when two integrate one error
    FREQUENCY = "frequency"  # nothing brings the common speed back
    OTHER = "other"


@dataclass(frozen=True)
class ZeroModes:
    """`count` zero eigenvalues with one cause, and the `states` behind them as (device, state)."""

    cause: Cause
    count: int
    states: tuple[tuple[str, str], ...]

    @property
    def harmless(self) -> bool:
        """Whether a small disturbance leaves only a small, constant offset in these states."""
        return self.cause in (Cause.UNREAD, Cause.CONSERVED)

    @property
    def devices(self) -> tuple[str, ...]:
        """Those that the states belong to, each once."""
        return tuple(dict.fromkeys(device for device, _ in self.states))

    @property
    def state_labels(self) -> list[str]:
        """As in "G1.omega"."""
        return [f"{device}.{state}" for device, state in self.states]

    def __str__(self) -> str:
        names = some(self.state_labels, 10)
        if self.cause is Cause.UNREAD:
            return f"nothing reads {names}"
        if self.cause is Cause.FREQUENCY:
            return f"no governor or damping holds the frequency, so {names} can drift together"
        if self.cause is Cause.OTHER:
            return f"nothing brings {names} back"
        if len(self.devices) > 1:
            return f"{names} integrate the same error, so nothing sets each one's share"
        return f"nothing brings {names} back, as the device's own equations conserve a quantity"


def causes_of(zeros: Sequence[ZeroModes]) -> str:
    """In one clause for a message. Several groups that each share an error are listed together."""
    sharing = [zero for zero in zeros if zero.cause is Cause.CONSERVED and len(zero.devices) > 1]
    if len(sharing) < 2:
        return some(zeros, 5, "; ")
    groups = some((f"({some(zero.state_labels, 10)})" for zero in sharing), 5)
    first = f"the states in each of these groups integrate the same error: {groups}"
    return some([first, *(zero for zero in zeros if zero not in sharing)], 5, "; ")


@dataclass(frozen=True)
class Reduction:
    """A model without some of its zero modes. `kept` says which of the model's states it still has."""

    pencil: Pencil
    kept: np.ndarray
    zeros: tuple[ZeroModes, ...] = ()


def without_angles(model: LinearModel) -> Reduction:
    """With each framed island's angles measured from one of them."""
    return _reduced(model, np.empty((model.equations.states, 0)), np.empty(0, int), ())


def without_harmless_zeros(model: LinearModel) -> Reduction:
    """Also without the states that nothing reads, and with each conserved quantity held at its value."""
    n = model.equations.states
    read = (abs(model.pencil.jacobian).sum(axis=0) + abs(model.pencil_nearby.jacobian).sum(axis=0))[:n] != 0
    unread = np.flatnonzero(~read & ~_turns(model).any(axis=1))
    conserved = _conserved_quantities(model, unread)
    for turn in _turns(model).T:  # one that changes as the island turns is the angle's own zero
        along = turn @ conserved
        if np.abs(along).max(initial=0) > _NEGLIGIBLE:
            pivot = np.argmax(np.abs(along))
            conserved = np.delete(conserved - np.outer(conserved[:, pivot], along / along[pivot]), pivot, 1)
    zeros = [ZeroModes(Cause.UNREAD, 1, (model.state_names[state],)) for state in unread]
    return _reduced(model, conserved, unread, (*zeros, *_named(model, conserved)))


def other_zeros(
    model: LinearModel, reduction: Reduction, unframed_islands: int
) -> tuple[np.ndarray, tuple[ZeroModes, ...]]:
    """The state matrix with no zero eigenvalue left, and the zeros that it had.

    A free island with no frame has its angle's zero among them, which is removed and not listed.
    """
    matrix, sizes = reduction.pencil.state_matrix_and_sizes()
    kept = reduction.kept
    zeros = []
    while len(matrix):
        condition, vector = _nearest_to_singular(matrix, sizes)
        if condition < _SINGULAR_CONDITION and not unframed_islands:
            break
        if unframed_islands:
            unframed_islands -= 1
        else:
            zeros.append(zero_along(model, kept, vector))
        pivot = np.argmax(np.abs(vector))
        others = np.arange(len(kept)) != pivot
        factors = vector[others, None] / vector[pivot]
        matrix = matrix[np.ix_(others, others)] - factors * matrix[pivot, others]
        sizes = sizes[np.ix_(others, others)] + np.abs(factors) * sizes[pivot, others]
        kept = kept[others]
    return matrix, tuple(zeros)


def _nearest_to_singular(matrix: np.ndarray, sizes: np.ndarray) -> tuple[float, np.ndarray]:
    """Bauer's condition number, and the vector that the matrix comes nearest to making zero.

    Its inverse is about the relative change in the entries' terms that makes the matrix singular. Unlike a
    singular value it does not depend on the states' units, nor on how fast the fastest mode is.
    """
    rows = sizes.max(axis=1, keepdims=True) + 1e-100
    order, lower, upper = linalg.lu(matrix / rows, p_indices=True)
    identity = np.eye(len(matrix))
    if len(zero := np.flatnonzero(upper.diagonal() == 0)):
        upper[zero, zero] = 1
        return np.inf, linalg.solve_triangular(upper, identity[zero[0]])
    inverse = linalg.solve_triangular(upper, linalg.solve_triangular(lower, identity, lower=True))[:, order]
    errors = sizes / rows + (np.abs(lower) @ np.abs(upper))[order]  # of the entries, and of the factors
    probe = np.ones(len(matrix))
    for _ in range(8):
        probe = np.abs(inverse) @ (errors @ (probe / probe.max()))
    return float(probe.max()), inverse[:, np.argmax(np.abs(inverse).max(axis=0))]


def zero_along(model: LinearModel, kept: np.ndarray, vector: np.ndarray) -> ZeroModes:
    """Names the zero mode that moves the `kept` states by `vector`."""
    moves = np.abs(vector) / np.abs(vector).max()
    speeds = kept[(model.roles[kept] == "speed") & (moves > 1e-4)]
    states = speeds if len(speeds) else kept[moves > 0.1]
    cause = Cause.FREQUENCY if len(speeds) else Cause.OTHER
    return ZeroModes(cause, 1, tuple(model.state_names[state] for state in states))


def _turns(model: LinearModel) -> np.ndarray:
    islands = model.equations.islands
    return np.array([island.turn for island in islands]).reshape(len(islands), model.equations.states).T


def _conserved_quantities(model: LinearModel, unread: np.ndarray) -> np.ndarray:
    """Columns w with wᵀ dx/dt = 0, whatever the states and the voltages are.

    A device sees only its own node, so each is a sum over the states at one node. It must hold beside the
    steady state too: at a fold it holds by chance, and that zero is not harmless.
    """
    equations = model.equations
    n = equations.states
    at_node: dict[int, list[int]] = defaultdict(list)
    for subsystem, entries in equations.entries.items():
        at_node[equations.network.position[subsystem.bus]] += entries[:-2].tolist()
    rates = sparse.hstack([model.pencil.jacobian[:n], model.pencil_nearby.jacobian[:n]], format="csr")
    found = [np.empty((n, 0))]
    for states in (np.setdiff1d(states, unread) for states in at_node.values() if states):
        block = rates[states]
        block = block[:, np.unique(block.indices)].toarray()
        if not np.isfinite(block).all():
            continue
        rows = np.abs(block).max(axis=1, keepdims=True, initial=0)
        rows[rows == 0] = 1
        block /= rows
        null = linalg.null_space((block / np.abs(block).max(axis=0, initial=1e-300)).T, _SINGULAR)
        if null.size:
            null = null @ np.linalg.inv(null[_pivots(null)])  # so that each involves few states
            null[np.abs(null) < 1e-11] = 0
            found.append(np.zeros((n, null.shape[1])))
            found[-1][states] = null / rows / np.abs(null / rows).max(axis=0)
    return np.hstack(found)


def _pivots(columns: np.ndarray) -> np.ndarray:
    """One row for each column, such that together they are far from singular."""
    rows = np.flatnonzero(columns.any(axis=1))
    if not len(rows):
        return rows
    return rows[linalg.qr(columns[rows].T, mode="r", pivoting=True)[1][: columns.shape[1]]]


def _named(model: LinearModel, conserved: np.ndarray) -> list[ZeroModes]:
    """Quantities that share a state go together. Their integrators are named, and not the lags before."""
    involved = np.abs(conserved) > _NEGLIGIBLE
    count, labels = sparse.csgraph.connected_components(involved.T.astype(float) @ involved)
    turning = _turns(model).any(axis=1) | np.isin(model.roles, ("angle", "periodic angle"))
    pure = model.pencil.jacobian.diagonal()[: len(conserved)] == 0
    zeros = []
    for label in range(count):
        every = involved[:, labels == label].any(axis=1)
        states = next(chosen for chosen in (every & pure & ~turning, every & ~turning, every) if chosen.any())
        names = tuple(model.state_names[state] for state in np.flatnonzero(states))
        zeros.append(ZeroModes(Cause.CONSERVED, int(np.sum(labels == label)), names))
    return zeros


def _reduced(
    model: LinearModel, conserved: np.ndarray, unread: np.ndarray, zeros: Sequence[ZeroModes]
) -> Reduction:
    """A conserved quantity gives one state from the others, and an island's turn takes one angle away."""
    n, size = model.equations.states, model.equations.grid_size
    turns = _turns(model)
    if not (turns.size or zeros):
        return Reduction(model.pencil, np.arange(n))
    given = _pivots(conserved)
    references = _pivots(np.where(np.isin(np.arange(n), given)[:, None], 0, turns))
    kept = np.setdiff1d(np.arange(size), np.concatenate([given, references, unread]))
    states = kept[kept < n]

    def with_terms(removed: np.ndarray, vectors: np.ndarray) -> sparse.csc_array:
        """The identity's kept columns, whose removed rows make them orthogonal to the vectors."""
        terms = sparse.coo_array(-np.linalg.solve(vectors[removed].T, vectors[states].T))
        rows = np.concatenate([kept, removed[terms.row]])
        columns = np.concatenate([np.arange(len(kept)), terms.col])
        return sparse.csc_array(
            (np.append(np.ones(len(kept)), terms.data), (rows, columns)), (size, len(kept))
        )

    jacobian = with_terms(references, turns).T @ model.pencil.jacobian @ with_terms(given, conserved)
    return Reduction(Pencil(sparse.csc_array(jacobian), len(states)), states, tuple(zeros))
