"""The test in float32, as a graph. It settles a point only where float64 must give the same answer.

The host bounds the error of each entry over the whole box, and turns those bounds into a diagonal band D. A
point is surely inside if the matrix less D has an LDLᵀ factorisation, and surely outside if the matrix plus D
has none. All else is doubtful.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from kras_kernels.graph import eigen, hermitian
from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.nodes import COMPARISONS, Node, schedule
from kras_kernels.graph.program import Program
from kras_kernels.graph.rewriting import substituted
from kras_kernels.sampling import Sampler
from kras_kernels.single.changes import Split, by_changes
from kras_kernels.single.errors import ROUNDING, Bound, bounds

_LEAST_BAND = 1e-25  # with it, no pivot that matters underflows


class Form(Enum):
    """How the matrix is computed, from the fastest to the most accurate."""

    PLAIN = auto()
    CHANGES = auto()  # from the box's centre


class Box(NamedTuple):
    """Its points lie within `reach` of the `centre` along each coordinate."""

    centre: np.ndarray
    reach: np.ndarray

    @classmethod
    def of_sampler(cls, sampler: Sampler) -> "Box":
        """The one that it draws from."""
        origin, fine, coarse = sampler.grid
        return cls(origin, (fine + coarse) * 2.0**31)

    @classmethod
    def around(cls, points: np.ndarray) -> "Box":
        """One that probably holds nearly all of the points."""
        some = points[:: 1 + len(points) // 1021]
        low, high = np.quantile(np.nan_to_num(some, posinf=0, neginf=0), [0.002, 0.998], axis=0)
        return cls((low + high) / 2, 0.55 * (high - low) + 1e-30)


class Setting(NamedTuple):
    """The value of each uniform input, for one box. The band's `width` is a share of the centre's matrix."""

    inputs: dict[Node, Any]
    width: float

    def values(self, nodes: Sequence[Node]) -> np.ndarray:
        """Of uniform nodes, in float32."""
        with np.errstate(all="ignore"):
            return np.array(evaluate(nodes, self.inputs, np), float).astype(np.float32)


class Sieve:
    """The varying inputs are `offsets` from the box's centre, each within its `reach`.

    A point is `inside` if it is surely above the program's higher shift, and `outside` if surely below. One
    that is outside is also `unremarkable` if it is surely above the lower shift.
    """

    def __init__(self, program: Program, form: Form) -> None:
        self.program = program
        self.form = form
        graph = program.graph
        self.offsets = [graph.input(f"offset {k}", varying=True) for k in range(len(program.point))]
        self.reach = self._uniforms("reach", len(program.point))
        self._centre = self._uniforms("box centre", len(program.point))
        (higher, valid), (lower, valid_lower) = map(program.tested, program.shifts)
        self._original = _entries(higher)
        # What is bounded over the box is finite, so the kernel need not look.
        finite = [test for test in _comparisons([valid]) if test.op == "lt" and test.args[1].equals(math.inf)]
        (valid, valid_lower), self.entries, self.lower_entries, self.changes, self._finite = self._in_offsets(
            substituted([valid, valid_lower], dict.fromkeys(finite, graph.lift(True))),
            self._original,
            _entries(lower),
            program.reduction.changes if program.reduction else [],
            [test.args[0] for test in finite],
        )
        # The two rows of a Hermitian matrix's pair share a band, so that they stay a pair.
        self._sharing = 2 if hermitian.is_embedding(higher) else 1
        own = [self._uniforms(f"{name} band", len(higher) // self._sharing) for name in ("higher", "lower")]
        self._bands = [[band for band in bands for _ in range(self._sharing)] for bands in own]

        self._gaps = [test.args[0] - test.args[1] for test in _comparisons([*self.entries, valid])]
        self._clearances = self._uniforms("clearance", len(self._gaps))
        decided = eigen.all_of([abs(g) > c for g, c in zip(self._gaps, self._clearances, strict=True)], graph)
        self.conditions = [decided, valid]
        self.inside = decided & valid & _definite(self.entries, self._bands[0], -1.0)
        self.outside = decided & ~(valid & _definite(self.entries, self._bands[0], 1.0))
        self.unremarkable = valid_lower & _definite(self.lower_entries, self._bands[1], -1.0)

    def setting(self, numbers: np.ndarray, box: Box) -> Setting:
        """`numbers` are the parameters and the two shifts. The width is infinite if no error bound holds."""
        program = self.program
        inputs = program.inputs(numbers, box.centre)
        inputs.update(zip([*self._centre, *self.reach], [*box.centre, *box.reach], strict=True))
        # The band is measured at a zero shift, where most doubtful points lie.
        at_centre = program.inputs(np.append(numbers[:-2], [0.0, 0.0]), box.centre)
        at_centre.update(zip(program.point, box.centre, strict=True))
        with np.errstate(all="ignore"):
            middle = _magnitude(_symmetric(evaluate(self._original, at_centre, np)))
            errors = None if middle is None else self._errors(inputs, box)
        if middle is None or errors is None:
            return Setting(inputs, math.inf)
        *of_entries, of_gaps = errors
        bands = [_dominating(_symmetric(each), np.sqrt(np.diag(middle))) for each in of_entries]
        bands = [band.reshape(-1, self._sharing).max(axis=1).repeat(self._sharing) for band in bands]
        for nodes, values in zip([*self._bands, self._clearances], [*bands, 2 * of_gaps], strict=True):
            inputs.update(zip(nodes, 1.01 * values + _LEAST_BAND, strict=True))
        whole = bands[0] + _factorisation_error(len(middle)) * np.diag(middle) + _LEAST_BAND
        return Setting(inputs, float(whole @ np.diag(np.linalg.inv(middle))))

    def _errors(self, inputs: dict[Node, Any], box: Box) -> list[np.ndarray] | None:
        """Of the entries of each matrix, and of the gap in each comparison."""
        groups = [self.entries, self.lower_entries, self._gaps, self._finite]
        roots = [node for group in groups for node in group]
        evaluate([node for node in schedule(roots) if not node.varying], inputs, np)
        offsets = {
            node: Bound(-1.001 * reach, 1.001 * reach, 4 * ROUNDING * reach + 2.0**-50 * abs(centre) + 1e-37)
            for node, centre, reach in zip(self.offsets, box.centre.tolist(), box.reach.tolist(), strict=True)
        }
        errors = np.array([bound.error for bound in bounds(roots, offsets, inputs)])
        if not np.isfinite(errors).all():
            return None
        return np.split(errors, np.cumsum([len(group) for group in groups]))[:3]

    def _uniforms(self, name: str, count: int) -> list[Node]:
        return [self.program.graph.input(f"{name} {k}", varying=False) for k in range(count)]

    def _in_offsets(self, *groups: list[Node]) -> list[list[Node]]:
        program = self.program
        roots = [node for group in groups for node in group]
        splits = dict(zip(program.point, map(Split.of, self._centre, self.offsets), strict=True))
        if self.form is Form.PLAIN:
            new = iter(substituted(roots, {node: split.value for node, split in splits.items()}))
        else:
            new = iter(by_changes(roots, splits, program.reduction.changes if program.reduction else []))
        return [[next(new) for _ in group] for group in groups]


def _comparisons(roots: Sequence[Node]) -> list[Node]:
    return [node for node in schedule(roots) if node.varying and node.op in COMPARISONS]


def _definite(entries: Sequence[Node], bands: Sequence[Node], sign: float) -> Node:
    """With the band added or taken away."""
    factor = 1 + sign * _factorisation_error(len(bands))
    moved = [
        [*row[:-1], row[-1].apply("mul", factor) + band * sign]
        for row, band in zip(_triangle(entries), bands, strict=True)
    ]
    return eigen.all_positive(eigen.pivots(moved), bands[0].graph)


def _factorisation_error(size: int) -> float:
    """As a share of the diagonal.

    The computed factors are exact for a matrix whose entry (i, j) differs by at most size + 2 roundings of
    √(aᵢᵢ aⱼⱼ). A row has `size` such entries, and the band itself takes a few roundings more. That holds
    for any order of the sums, and so for a column that is copied from its pair.
    """
    return (size * (size + 2) + 4) * ROUNDING


def _dominating(errors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By Gershgorin's theorem, this diagonal outweighs any symmetric matrix with entries within `errors`."""
    return scales * (errors @ (1 / scales))


def _magnitude(matrix: np.ndarray) -> np.ndarray | None:
    """The matrix with its eigenvalues made positive, after its diagonal has been scaled away."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / scales / scales[:, None]
    if not (np.all(np.abs(scaled) < 1e3) and np.all((scales > 1e-15) & (scales < 1e15))):
        return None
    values, vectors = np.linalg.eigh(scaled)
    return (vectors * (np.abs(values) + 1e-9)) @ vectors.T * scales * scales[:, None]


def _entries(matrix: eigen.Triangle) -> list[Node]:
    return [entry for row in matrix for entry in row]


def _triangle(entries: Sequence[Any]) -> list[list[Any]]:
    size = math.isqrt(2 * len(entries))
    return [list(entries[i * (i + 1) // 2 : (i + 1) * (i + 2) // 2]) for i in range(size)]


def _symmetric(entries: Any) -> np.ndarray:
    size = math.isqrt(2 * len(entries))
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = entries
    return lower + np.tril(lower, -1).T
