"""The network reduced to the buses with listed subsystems, with a bound on every error."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from kras.grid.network import Network
from kras.verify.rounding import UNIT, Ball, gamma, upward

_COLUMNS_AT_ONCE = 512
_LARGEST_KEPT_INVERSE = 4000  # rows
_JACOBIAN_ERROR = 1e-13  # of the size of a folded load's Jacobian
_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class ReducedNetwork:
    """What takes the voltages of the `kept` nodes to their currents, as the loads that are folded in change.

    Those are admittances at `shunt_nodes`, and other static loads at `load_nodes`, by their Jacobians.
    """

    def __init__(
        self,
        network: Network,
        shunt_nodes: np.ndarray,
        load_nodes: np.ndarray,
        kept: list[int],
        inner: list[int],
    ) -> None:
        Y, self._relative, sizes = admittance_with_sizes(network, shunt_nodes)
        self._in_pairs = bool(len(load_nodes))  # such a load is no complex number, so all is real then
        rows = columns = shunt_nodes
        if self._in_pairs:
            Y = sparse.csr_array(sparse.kron(Y.real, np.eye(2)) + sparse.kron(Y.imag, _TURN))
            sizes = sparse.csr_array(2 * sparse.kron(sizes, np.ones((2, 2))))
            pairs = 2 * np.append(shunt_nodes, load_nodes)[:, None] + np.arange(2)
            rows, columns = (
                index.ravel() for index in np.broadcast_arrays(pairs[:, :, None], pairs[:, None])
            )
            kept, inner = ([2 * node + part for node in nodes for part in (0, 1)] for nodes in (kept, inner))
        self._reduction = KronReduction(Y, self._relative * sizes, kept, inner, (rows, columns))

    def at(self, admittances: np.ndarray, jacobians: np.ndarray) -> Ball:
        """In real numbers, with D before Q."""
        errors = self._relative * np.abs(admittances)
        if not self._in_pairs:
            reduced = self._reduction.reduced(admittances, errors)
            return Ball(_as_blocks(reduced.centre), reduced.radius.repeat(2, axis=0).repeat(2, axis=1))
        blocks = admittances.real[:, None, None] * np.eye(2) + admittances.imag[:, None, None] * _TURN
        errors = np.append(2 * errors, _JACOBIAN_ERROR * np.abs(jacobians).sum(axis=(1, 2)))
        return self._reduction.reduced(np.append(blocks, jacobians), errors.repeat(4))


def _as_blocks(matrix: np.ndarray) -> np.ndarray:
    """Each complex entry as the 2 by 2 block that multiplies (D, Q) by it."""
    real = np.empty((2 * len(matrix), 2 * len(matrix)))
    real[::2, ::2] = real[1::2, 1::2] = matrix.real
    real[1::2, ::2], real[::2, 1::2] = matrix.imag, -matrix.imag
    return real


def admittance_with_sizes(
    network: Network, shunt_nodes: np.ndarray
) -> tuple[sparse.csr_array, float, sparse.csr_array]:
    """Y without the folded loads, the relative error of any product with it, and the sizes of its terms."""
    branches = network.branches
    start, end = network.positions(branches.start), network.positions(branches.end)
    angle = np.radians(branches.shift % 360)
    series = np.where(
        branches.impedance == 0, 0, 1 / np.where(branches.impedance == 0, 1, branches.impedance)
    )
    half = 0.5j * branches.charging
    across = -series / branches.ratio
    terms = [
        (start, start, series / branches.ratio**2),
        (start, start, half / branches.ratio**2),
        (start, start, branches.start_shunt),
        (start, end, across * np.exp(1j * angle)),
        (end, start, across * np.exp(-1j * angle)),
        (end, end, series),
        (end, end, half),
        (end, end, branches.end_shunt),
        (network.node, network.node, network.buses.shunt),
    ]
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    # A term errs by a few dozen units at most, sine and cosine included; its sum and a product add the rest.
    relative = 64 * UNIT + 4 * gamma(
        int(np.bincount(np.append(rows[values != 0], shunt_nodes)).max(initial=0))
    )
    shape = network.size, network.size
    Y, sizes = (sparse.csr_array((data, (rows, columns)), shape) for data in (values, np.abs(values)))
    return Y, relative, sizes


class KronReduction:
    """Kron's reduction of Y plus terms at fixed `places`, with the error that follows from its residual.

    `error` bounds that of any product with Y, entry by entry. No term joins a kept node to an inner one.
    """

    def __init__(
        self,
        Y: sparse.csr_array,
        error: sparse.csr_array,
        kept: list[int],
        inner: list[int],
        places: tuple[np.ndarray, np.ndarray],
    ) -> None:
        order = kept + inner
        self._kept, size = len(kept), len(order)
        number = np.full(Y.shape[0], -1)
        number[order] = np.arange(size)
        self._on_the_grid = number[places[0]] >= 0  # the others are at a fixed voltage
        rows, columns = (number[index[self._on_the_grid]] for index in places)
        own, own_error = (sparse.coo_array(matrix[order][:, order]) for matrix in (Y, error))

        # Every matrix from here on has one pattern, so a change of the terms only adds to its entries.
        keys = [part.row.astype(np.int64) * size + part.col for part in (own, own_error)] + [
            rows * size + columns
        ]
        pattern = np.unique(np.concatenate(keys))
        self._rows, self._columns = np.divmod(pattern, max(size, 1))
        self._starts = np.searchsorted(self._rows, np.arange(size + 1))
        self._entries, self._errors = np.zeros(len(pattern), Y.dtype), np.zeros(len(pattern))
        self._entries[np.searchsorted(pattern, keys[0])] = own.data
        self._errors[np.searchsorted(pattern, keys[1])] = own_error.data
        self._places = np.searchsorted(pattern, keys[2])
        self._is_inner = (self._rows >= self._kept) & (self._columns >= self._kept)
        self._inner_rows = self._rows[self._is_inner] - self._kept
        self._driving = -self._matrix(self._entries)[self._kept :, : self._kept].toarray()
        self._known: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def _matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self._columns, self._starts), (len(self._starts) - 1,) * 2)

    def _inner_transposed(self, entries: np.ndarray) -> sparse.csc_array:
        size = len(self._driving)
        starts = np.searchsorted(self._inner_rows, np.arange(size + 1))
        columns = self._columns[self._is_inner] - self._kept
        return sparse.csc_array((entries[self._is_inner], columns, starts), (size, size))

    def reduced(self, terms: np.ndarray, term_errors: np.ndarray) -> Ball:
        """With these values at the places. It raises LinAlgError where the inner part may be singular."""
        k = self._kept
        entries, errors = self._entries.copy(), self._errors.copy()
        np.add.at(entries, self._places, terms[self._on_the_grid])
        np.add.at(errors, self._places, term_errors[self._on_the_grid])
        voltages = np.eye(k, dtype=entries.dtype)
        if len(self._driving):
            factors = splu(self._inner_transposed(entries), permc_spec="MMD_AT_PLUS_A")
            voltages = np.vstack([voltages, factors.solve(self._driving, "T")])
        currents = self._matrix(entries) @ voltages
        radius = self._matrix(errors) @ np.abs(voltages)
        if len(self._driving):
            residual = upward(np.abs(currents[k:]) + radius[k:], len(voltages))
            drift = np.vstack([np.zeros((k, k)), self._drift(entries, errors, factors, residual)])
            radius += self._matrix(np.abs(entries) + errors) @ drift
        return Ball(currents[:k], upward(radius[:k], len(voltages)))

    def _drift(
        self, entries: np.ndarray, errors: np.ndarray, factors: SuperLU, residual: np.ndarray
    ) -> np.ndarray:
        """Bounds the inner voltages' error, through an approximate inverse N and the norm of I - N Y."""
        size = len(residual)
        if self._known:  # one N serves for all terms near those for which it was found
            magnitudes, defects, earlier = self._known
            changes = np.bincount(
                self._inner_rows, (np.abs(entries - earlier) + errors)[self._is_inner], size
            )
            if (defect := upward(defects + magnitudes @ changes, 2 * size).max()) < 0.5:
                return _with_defect(magnitudes @ residual, defect)
        transposed, error = self._inner_transposed(entries), self._inner_transposed(errors)
        magnitudes = np.empty((size if size <= _LARGEST_KEPT_INVERSE else 0, size))
        defects, drift = np.empty(size), np.empty(residual.shape)
        for start in range(0, size, _COLUMNS_AT_ONCE):
            some = slice(start, start + _COLUMNS_AT_ONCE)
            unit = np.eye(size, min(_COLUMNS_AT_ONCE, size - start), -start, entries.dtype)
            inverse = factors.solve(unit)  # its columns are rows of N
            sizes = np.abs(inverse)
            defects[some] = upward((np.abs(unit - transposed @ inverse) + error @ sizes).sum(axis=0), size)
            drift[some] = sizes.T @ residual
            if len(magnitudes):
                magnitudes[some] = sizes.T
        if not defects.max() < 0.5:
            raise np.linalg.LinAlgError("the folded part of the network may be singular")
        self._known = (magnitudes, defects, entries) if len(magnitudes) else None
        return _with_defect(drift, defects.max())


def _with_defect(drift: np.ndarray, defect: float) -> np.ndarray:
    return upward(drift + 2 * defect * drift.max(axis=0, initial=0), len(drift))
