"""Margins by the plain route: the model's Jacobian, the inequality as the method states it, and LAPACK."""

from typing import NamedTuple

import numpy as np

from kras.certificate.matrix_set import mixed
from kras.certificate.model import Certificate
from kras.inequality.local import LocalInequality
from kras.inequality.slope import offsets
from kras.system.equations import Points

# Of the size of the terms in L. It covers rounding, and the error in the equilibrium itself.
ALLOWANCE = 1e-10
Blend = tuple[LocalInequality, np.ndarray]  # a second region, and its share at each point


class Margins(NamedTuple):
    """The smallest eigenvalue of -L at some points. It is -inf where the model is not valid."""

    values: np.ndarray
    clear: np.ndarray  # above the allowance for rounding


class Sized(NamedTuple):
    """Matrices, and for each entry the sum of the magnitudes of the terms that made it."""

    value: np.ndarray
    size: np.ndarray

    @staticmethod
    def of(value: np.ndarray, count: int) -> "Sized":
        """One given matrix, for each of `count` points."""
        return Sized(*(np.broadcast_to(part, (count, *value.shape[-2:])) for part in (value, np.abs(value))))

    def rows(self, chosen: np.ndarray) -> "Sized":
        return Sized(self.value[chosen], self.size[chosen])


def margins_at(certificate: Certificate, points: Points) -> Margins:
    """Under the stored matrices: a row for each point, and a column for each listed subsystem."""
    local = certificate.study.equations.local
    columns = [plain_margins(region, *local(region.subsystem, points)) for region in certificate.regions]
    return Margins(*(np.column_stack(arrays) for arrays in zip(*columns, strict=True)))


def plain_margins(
    region: LocalInequality, parameters: np.ndarray, points: np.ndarray, blend: Blend | None = None
) -> Margins:
    """Of the subsystem's own model with the stored matrices, at each row of `points`."""
    with np.errstate(all="ignore"):
        return margins_of(*inequality_at(region, parameters, points, blend))


def margins_of(L: np.ndarray, terms: np.ndarray, valid: np.ndarray) -> Margins:
    """From L, the sizes of its terms, and whether the model is finite and within its limits."""
    size = np.linalg.norm(terms, axis=(1, 2))
    valid = valid & np.isfinite(size)
    values = np.where(valid, np.linalg.eigvalsh(np.where(valid[:, None, None], -L, 0))[:, 0], -np.inf)
    clear = values > ALLOWANCE * size
    if len(close := np.flatnonzero(valid & ~clear & (values > -ALLOWANCE * size))):
        clear[close] = clear_when_scaled(-L[close], terms[close])
    return Margins(values, clear)


def clear_when_scaled(matrices: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """True only where no change of each entry by the allowance of its terms can end positive definiteness.

    States differ in size by orders of magnitude, and close calls are decided with that scaled away.
    """
    floor = 1e-30 * np.linalg.norm(terms, axis=(1, 2))[:, None] + 1e-100
    sizes = np.diagonal(terms, 0, 1, 2) + floor
    matrices, terms = _divided(matrices, sizes), _divided(terms, sizes)
    values, vectors = np.linalg.eigh(matrices)
    clear = values[:, 0] > ALLOWANCE * np.linalg.norm(terms, axis=(1, 2))

    # For any positive weights w, Gershgorin's theorem bounds such a change by diag(terms · w / w).
    # It is sharpest with most weight on the directions that have least to spare.
    thin = np.flatnonzero(~clear & (values[:, 0] > 0))
    weights = np.sqrt(np.sum(np.abs(vectors[thin]) ** 2 / values[thin, None], axis=2))
    bounds = np.sum(terms[thin] * weights[:, None], axis=2) / weights
    clear[thin] = np.linalg.eigvalsh(_divided(matrices[thin], np.maximum(bounds, 1)))[:, 0] > ALLOWANCE
    return clear


def _divided(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each row and each column by the root of its size."""
    roots = np.sqrt(sizes)
    return matrices / roots[:, :, None] / roots[:, None, :]


def change_in_P(region: LocalInequality, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What the slope adds at each point."""
    if region.slope is None:
        return np.zeros((1, *region.P.shape))
    shifts = np.clip(offsets(region.subsystem, region.slope.along, parameters, points), *region.slope.reach)
    return shifts[:, None, None] * region.slope.P


def blended(first: np.ndarray, last: np.ndarray, shares: np.ndarray) -> Sized:
    """The blend of two matrices at each share."""
    if first is last:
        return Sized.of(first, len(shares))
    return Sized(mixed(first, last, shares), mixed(np.abs(first), np.abs(last), shares))


def stored_storage(
    region: LocalInequality, parameters: np.ndarray, points: np.ndarray, blend: Blend | None
) -> Sized:
    """P at each point, with its slope or in its blend."""
    other, shares = blend or (region, np.zeros(len(points)))
    P = blended(region.P, other.P, shares)
    if region.slope is None:
        return P
    change = change_in_P(region, parameters, points)
    return Sized(P.value + change, P.size + np.abs(change))


def inequality_at(
    region: LocalInequality, parameters: np.ndarray, points: np.ndarray, blend: Blend | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L, the sum of the magnitudes of its terms, and whether the model is finite and within its limits."""
    outputs, jacobians, valid = region.subsystem.structure.linearise(parameters, points)
    maps = region.port.map_at(region.subsystem.device.port, points[:, -2:], outputs[:, -2:])
    rates, port = rates_and_port(region, np.where(valid[:, None, None], jacobians, 0), maps, region.turn)
    other, shares = blend or (region, np.zeros(len(points)))
    P, X = stored_storage(region, parameters, points, blend), blended(region.X, other.X, shares)
    return *inequality(rates, port, P, X, region.epsilon), valid


def rates_and_port(
    region: LocalInequality, jacobians: np.ndarray, maps: np.ndarray | None, turn: np.ndarray | None
) -> tuple[Sized, Sized]:
    """[A, B] and W with the filters, the frame and the requirement. `maps` are those of a terminal port."""
    # The columns are the device's states, the filters' states, u, and the frame's speed if there is one.
    n = jacobians.shape[-1] - 2
    states = n + region.port.filter_states
    entries = region.port.entries
    u = slice(states, states + 2)
    AB = np.zeros((len(jacobians), states, states + region.port.inputs))
    W = np.zeros((len(jacobians), region.port.size, states + region.port.inputs))
    AB[:, :n, :n] = jacobians[:, :n, :n]
    AB[:, :n, u] = jacobians[:, :n, n:]
    W[:, :2, u] = np.eye(2)
    W[:, 2:4, :n] = jacobians[:, n:, :n]
    W[:, 2:4, u] = jacobians[:, n:, n:]
    if turn is not None:
        AB[:, :n, -1] = -turn
        W[:, 4, -1] = 1
    W[:, entries:, n:states] = np.eye(states - n)
    size_of_AB, size_of_W = np.abs(AB), np.abs(W)
    if maps is not None:
        W[:, :4] = maps @ W[:, :4]
        size_of_W[:, :4] = np.abs(maps) @ size_of_W[:, :4]
    for j, pole in enumerate(region.filters):
        filtered = W[:, entries * (j + 1) : entries * (j + 2)]
        own_rows = slice(n + entries * j, n + entries * (j + 1))
        AB[:, own_rows] = pole * (W[:, :entries] - filtered)
        size_of_AB[:, own_rows] = pole * (size_of_W[:, :entries] + filtered)
    damping, decay = region.requirement.damping, region.requirement.decay
    if decay:
        AB[:, range(states), range(states)] += decay
        size_of_AB[:, range(states), range(states)] += decay
    if damping:
        AB = AB * complex(np.sqrt(1 - damping**2), damping)
    return Sized(AB, size_of_AB), Sized(W, size_of_W)


def inequality(
    rates: Sized, port: Sized, P: Sized, X: Sized, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """L, and the sum of the magnitudes of its terms."""
    states = rates.value.shape[1]

    def add_storage(supply: np.ndarray, rows: np.ndarray) -> np.ndarray:
        matrix = supply.astype(rows.dtype, copy=False)
        matrix[:, :states] += rows
        matrix[:, :, :states] += rows.conj().mT
        matrix[:, range(states), range(states)] += abs(epsilon)
        return matrix

    L = add_storage(-port.value.mT @ X.value @ port.value, P.value @ rates.value)
    return L, add_storage(port.size.mT @ X.size @ port.size, P.size @ rates.size)
