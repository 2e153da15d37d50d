"""The scenarios of a model whose operating points each have a storage matrix of their own.

Such a matrix exists where the supply is positive on the port's response at every frequency. So a few anchors
have their matrix among the unknowns, which keeps it positive definite near them. All other points only add
cuts: the worst pairs of a point and a frequency, each a small inequality on the supply matrix alone.
"""

import numpy as np
from scipy import linalg

from kras.search.linearised import Linearised, Setting
from kras.search.problem import LocalProblem
from kras.verify.devices import Inequalities
from kras.verify.local import Sized

_FREQUENCIES = np.concatenate(
    [[0.0], np.geomspace(0.01, 0.5, 16), np.geomspace(0.6, 20, 72), np.geomspace(24, 1e3, 10)]
)  # rad/s
_FINE_FREQUENCIES = np.interp(
    np.arange(0, len(_FREQUENCIES) - 1, 0.125), range(len(_FREQUENCIES)), _FREQUENCIES
)
_ANCHORS = 2  # at first, beside the first point
_MOST_ANCHORS = 8
_WATCHED = 48
_CUTS_ADDED = 10


class FreeStorage:
    """It offers what `ConstantStorage` does. The first of `wanted` has its matrix elsewhere if `anchored`."""

    def __init__(self, setting: Setting, wanted: Linearised, *, anchored: bool) -> None:
        self.setting = setting
        self._first = wanted[:1]
        self._anchors = wanted.spread(_ANCHORS)[int(anchored) :]
        self._like = self._problem(self._first)
        self._responses = self._responses_of(wanted.spread(_WATCHED))
        self._cuts = self._responses[:0, 0]

    def _problem(self, points: Linearised) -> LocalProblem:
        return self.setting.problem(points, np.ones((len(points), 1)))

    def problems(self) -> list[LocalProblem]:
        anchors = [self._problem(self._anchors[[k]]) for k in range(len(self._anchors))]
        return anchors + ([self._like.for_responses(self._cuts)] if len(self._cuts) else [])

    def take(self, storages: list[np.ndarray], X: np.ndarray) -> None:
        (self._X,) = X
        self._supply = self._like.supply_for_solver(self._X)

    def largest_epsilon(self) -> float:
        return np.inf  # it is far below what the first point leaves

    def _responses_of(self, points: Linearised, frequencies: np.ndarray = _FREQUENCIES) -> np.ndarray:
        """Orthonormal bases of the port's response, with the axes (point, frequency, entry, input)."""
        problem = self._problem(points)
        states = problem.states
        shifts = 1j * (
            np.append(frequencies, -frequencies[1:]) if np.iscomplexobj(problem.F) else frequencies
        )
        T, Z = map(np.array, zip(*(linalg.schur(F[:, :states], "complex") for F in problem.F), strict=True))
        driven = Z.conj().mT @ problem.F[:, :, states:]
        inputs = driven.shape[-1]
        solved = np.zeros((len(T), states, len(shifts), inputs), complex)
        for k in reversed(range(states)):
            above = T[:, k, None, k + 1 :] @ solved[:, k + 1 :].reshape(len(T), -1, len(shifts) * inputs)
            total = driven[:, k, None] + above.reshape(len(T), len(shifts), inputs)
            solved[:, k] = total / (shifts + 1e-9 - T[:, k, k, None])[..., None]
        seen = (problem.W[:, :, :states] @ Z) @ solved.reshape(len(T), states, -1)
        responses = seen.reshape(len(T), -1, len(shifts), inputs) + problem.W[:, :, None, states:]
        return np.linalg.qr(responses.transpose(0, 2, 1, 3))[0]

    def _supplies(self, responses: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(responses.conj().mT @ (self._supply @ responses))[..., 0]

    def scores(self, points: Linearised) -> np.ndarray:
        """The least supply over the frequencies."""
        return self._supplies(self._responses_of(points)).min(axis=1)

    def add_failures(self, wanted: list[Linearised]) -> float:
        """Cuts at the watched points' deepest dips. Returns the least supply over the first point's."""
        supplies = self._supplies(self._responses)
        bar = abs(supplies[0].min()) + 1e-300
        padded = np.pad(supplies, ((0, 0), (1, 1)), constant_values=np.inf)
        dips = np.argwhere(
            (supplies <= padded[:, :-2]) & (supplies <= padded[:, 2:]) & (supplies < 0.5 * bar)
        )
        chosen: list[tuple[int, int]] = []
        for point, frequency in dips[np.argsort(supplies[tuple(dips.T)])].tolist():
            # Neighbouring points dip at the same frequency, and one or two cuts there serve them all.
            if sum(abs(frequency - other) <= 1 for _, other in chosen) < 2 and len(chosen) < _CUTS_ADDED:
                chosen.append((point, frequency))
        if chosen:
            self._cuts = np.concatenate([self._cuts, self._responses[tuple(np.array(chosen).T)]])
        return float(supplies.min() / bar)

    def add_hidden_failures(self, wanted: list[Linearised], epsilon: float) -> bool:
        """Takes up the points that have no storage matrix, though the watched ones show no failure."""
        found = False
        for points in wanted:
            rates, port = (
                Sized(rows[:, 0], np.abs(rows[:, 0])) for rows in self.setting.rates_and_port(points)
            )
            supply, valid = Sized.of(self._X, len(points)), np.ones(len(points), bool)
            inequalities = Inequalities([(rates, port, np.arange(self._like.states))], supply, epsilon, valid)
            inequalities.try_their_own()
            values, clear = inequalities.margins
            if len(failing := np.flatnonzero(~clear)):
                found |= self.take_up(points[failing[np.argsort(values[failing])]].spread(_WATCHED // 4))
        return found

    def take_up(self, failing: Linearised) -> bool:
        """Cuts at these points' dips, however narrow. Says whether the next solve has anything new."""
        self._responses = np.concatenate([self._responses, self._responses_of(failing)])
        responses = self._responses_of(failing, _FINE_FREQUENCIES)
        supplies = self._supplies(responses)
        dipping = supplies.min(axis=1) <= 0
        self._cuts = np.concatenate([self._cuts, responses[dipping, supplies.argmin(axis=1)[dipping]]])
        # Where no frequency shows the fault, the storage matrix is indefinite or ill-conditioned.
        anchoring = not dipping.all() and len(self._anchors) < _MOST_ANCHORS
        if anchoring:
            self._anchors += failing[~dipping].spread(1)
        return bool(dipping.any() or anchoring)
