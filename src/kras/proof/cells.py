"""Decides whether whole cells of a box lie inside a region.

Over a cell, -L is an affine matrix function plus a remainder of second order, and a congruence makes it
nearly I at the centre. The smallest eigenvalue is concave, so the affine part needs only the corners.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras.certificate.region import Region
from kras.devices.structure import ModelStructure
from kras.inequality.engine import followed, shift, shift_bounds
from kras.inequality.matrices import rates_and_port
from kras.verify.rounding import UNIT, Ball, gamma, positive_definite, upward
from kras_kernels import enclosure
from kras_kernels.graph.nodes import Graph, Node, schedule
from kras_kernels.graph.unroll import unroll

_MOST_CORNER_COORDINATES = 8


@dataclass(frozen=True)
class _Model:
    parameters: list[Node]
    point: list[Node]
    outputs: list[Node]
    jacobian: list[Node]
    limits: list[Node]
    shift: list[Node]  # of a P with a slope


@functools.cache
def _traced(structure: ModelStructure, along: int | None) -> _Model:
    graph = Graph()
    size = structure.states + 2
    count = structure.parameters + 3 * (along is not None)
    parameters = [graph.input(f"parameter {k}", varying=False) for k in range(count)]
    point = [graph.input(f"coordinate {k}", varying=True) for k in range(size)]

    def parts(numbers: Any, z: Any) -> list[Any]:
        theta, bounds = jnp.split(numbers, [structure.parameters])
        shifts = jnp.zeros(0) if along is None else shift(bounds, along, theta, z)
        return [jnp.ravel(part) for part in (*structure.expand(theta, z), shifts)]

    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(parts)(np.zeros(count), np.zeros(size))
        roots = [
            list(part)
            for part in unroll(graph, jaxpr, [np.array(nodes, object) for nodes in (parameters, point)])
        ]
    enclosure.require_enclosures([node for part in roots for node in part])
    return _Model(parameters, point, *roots)


@dataclass(frozen=True)
class Findings:
    inside: np.ndarray
    defined: np.ndarray  # finite and within the limits, throughout the cell
    looseness: np.ndarray  # the size of the remainder, beside a centre matrix of I
    suspects: np.ndarray  # for each cell, the point most likely to lie outside


class CellTest:
    """It raises UnsupportedPrimitive for a model that has no sound enclosure."""

    def __init__(self, region: Region) -> None:
        self._model = _traced(region.subsystem.structure, followed(region))
        self._poles = region.filters
        self._turn = region.turn
        self._entries = [*self._model.jacobian, *self._model.shift]
        used = set(schedule(self._entries))
        numbers = [*region.subsystem.parameters, *shift_bounds(region)]
        self.relevant = np.flatnonzero([node in used for node in self._model.point])
        self._known: dict[Node, Any] = dict(
            zip(self._model.parameters, map(enclosure.Form.constant, numbers), strict=True)
        )
        self._roots = [*self._entries, *self._model.limits, *self._model.outputs]
        enclosure.enclose([node for node in schedule(self._roots) if not node.varying], self._known)
        # -L = Gᵀ Θ G, where G stacks [I 0], F, W and, with a slope, the shift times [I 0].
        n = len(region.P)
        P = region.P
        plain = 2 * len(region.P) + len(region.X)
        self._theta = np.zeros((plain + n * len(self._model.shift),) * 2)
        self._theta[: 2 * n, : 2 * n] = np.block([[-region.epsilon * np.eye(n), -P], [-P, 0 * P]])
        self._theta[2 * n : plain, 2 * n : plain] = region.X
        if region.slope:
            self._theta[n : 2 * n, plain:] = self._theta[plain:, n : 2 * n] = -region.slope.P
        self._first_rows = np.eye(n, n + region.port.inputs)
        self._constant = self._stack(np.zeros(len(self._entries)))

    def _stack(self, entries: np.ndarray) -> np.ndarray:
        size = len(self._model.point)
        F, W = rates_and_port(
            entries[..., : size**2].reshape(*entries.shape[:-1], size, size), self._poles, np, self._turn
        )
        shifted = [entries[..., -1, None, None] * self._first_rows] if self._model.shift else []
        return np.concatenate([np.broadcast_to(self._first_rows, F.shape), F, W, *shifted], axis=-2)

    def examine(self, low: np.ndarray, high: np.ndarray, *, decide: bool = True) -> Findings:
        with np.errstate(all="ignore"):
            centre, slopes, error, defined = self._enclose(low, high)
            inside = np.zeros(len(low), bool)
            looseness = np.full(len(low), np.inf)
            suspects = (low + high) / 2
            at_centre = centre.mT @ self._theta @ centre
            rows = np.flatnonzero(positive_definite(Ball(at_centre, 1e-13 * np.abs(at_centre))))
            if len(rows):
                whitening = np.linalg.inv(np.linalg.cholesky(at_centre[rows])).mT
                middle, tilts = self._whitened(centre[rows], slopes[rows], error[rows], whitening)
                looseness[rows] = np.nan_to_num(middle.radius.sum(axis=(1, 2)), nan=np.inf, posinf=np.inf)
                if decide:
                    inside[rows], signs = self._over_corners(middle, tilts)
                    where = np.ix_(rows, self.relevant)
                    suspects[where] = np.select(
                        [signs > 0, signs < 0], [high[where], low[where]], suspects[where]
                    )
        return Findings(inside & defined, defined, looseness, suspects)

    def _enclose(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """G as centre + Σ slopes[k]·ξ_k ± error, and where the model is surely defined."""
        model, (count, size) = self._model, low.shape
        values = self._known | dict(zip(model.point, enclosure.coordinates(low, high), strict=True))
        enclosure.enclose(self._roots, values)
        defined = np.ones(count, bool)
        for node in self._roots:
            defined &= (
                values[node].low > 0
                if node in model.limits
                else np.isfinite(values[node].centre + values[node].reach)
            )
        parts = np.empty((len(self._entries), size + 2, count))
        for entry, node in zip(parts, self._entries, strict=True):
            entry[0], entry[1], entry[2:] = values[node].centre, values[node].error, values[node].slopes
        G = self._stack(parts[:, [0, 1, *(2 + self.relevant)]].T)
        centre = G[:, 0]
        error = G[:, 1] - self._constant
        slopes = G[:, 2:] - self._constant
        # Only a filter's pole times an entry is rounded here.
        return (
            centre,
            slopes,
            upward(np.abs(error) + 2 * UNIT * (np.abs(centre) + np.abs(slopes).sum(axis=1)), size),
            defined,
        )

    def _whitened(
        self, centre: np.ndarray, slopes: np.ndarray, error: np.ndarray, C: np.ndarray
    ) -> tuple[Ball, np.ndarray]:
        """Cᵀ (-L) C as middle + Σ tilts[k]·ξ_k, with all the rest in the middle's radius."""
        rows, size, count = *centre.shape[1:], slopes.shape[1]
        H = centre @ C
        moves = (slopes.reshape(len(C), -1, size) @ C).reshape(slopes.shape)
        loose = upward(
            (error + gamma(size) * (np.abs(centre) + np.abs(slopes).sum(axis=1))) @ np.abs(C), size + count
        )
        swing = upward(np.abs(moves).sum(axis=1), count)
        B = Ball.exact(self._theta) @ Ball.exact(H)
        middle = Ball.exact(H.mT) @ B
        half_tilts = moves.mT @ B.centre[:, None]
        # G C = H + Σ moves·ξ ± loose. What is left of its quadratic form, beside the affine part:
        cross = loose.mT @ B.magnitude + swing.mT @ (B.radius + gamma(rows + count) * np.abs(B.centre))
        reach = swing + loose
        radius = middle.radius + cross + cross.mT + reach.mT @ np.abs(self._theta) @ reach
        tilts = half_tilts + half_tilts.mT
        rounding = gamma(count + 2) * (np.abs(middle.centre) + np.abs(tilts).sum(axis=1))
        return Ball(middle.centre, upward(radius + rounding, 2 * rows + count)), tilts

    def _over_corners(self, middle: Ball, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether every corner passes, and the signs of a corner at which the affine part fails."""
        count, size = tilts.shape[1:3]
        inside = positive_definite(
            Ball(middle.centre, upward(middle.radius + np.abs(tilts).sum(axis=1), count))
        )
        signs = np.zeros((len(tilts), count))
        rows = np.flatnonzero(~inside & (middle.radius.sum(axis=2).max(axis=1) < 1))
        if 0 < count <= _MOST_CORNER_COORDINATES and len(rows):
            every = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
            corners = middle.centre[rows, None] + (every @ tilts[rows].reshape(len(rows), count, -1)).reshape(
                len(rows), -1, size, size
            )
            passes = positive_definite(Ball(corners, middle.radius[rows, None]))
            inside[rows] = passes.all(axis=1)
            if len(failing := np.flatnonzero(~inside[rows])[:32]):
                signs[rows[failing]] = every[np.linalg.eigvalsh(corners[failing])[..., 0].argmin(axis=1)]
        return inside, signs
